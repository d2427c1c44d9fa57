"""Matrix elements from three-point functions, on plain arrays."""
