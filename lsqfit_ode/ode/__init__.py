"""The method of arXiv:1907.09926 and the model, on plain arrays."""
