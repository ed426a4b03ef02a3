"""Hand out tasks, gather their results, and heed deadlines and signals. Knows no numerics."""
