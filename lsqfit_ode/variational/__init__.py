"""Matrices of correlators: the generalised eigenvalue problem."""
