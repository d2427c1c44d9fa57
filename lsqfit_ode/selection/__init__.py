"""The automatic choices: symmetry, window and order, and the doubts that remain."""
