"""Whole matrices: the block ODE and the GEVP."""
