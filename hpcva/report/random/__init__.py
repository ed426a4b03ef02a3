"""The report on a random model's fit. It shares what it can with that on an anneal."""
