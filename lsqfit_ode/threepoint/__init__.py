"""Matrix elements from three-point functions."""
