"""The tables, figures and warnings of a prediction and of a plan."""
