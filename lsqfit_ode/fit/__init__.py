"""One fit: the search over windows and orders, its errors, and the `Spectrum`."""
