"""`model_average` and `scan`, with their results."""
