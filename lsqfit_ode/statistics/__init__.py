"""The weights of χ², and the errors of a solution."""
