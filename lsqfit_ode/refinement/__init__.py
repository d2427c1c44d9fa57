"""The χ² fit with lsqfit that starts from an ODE solution."""
