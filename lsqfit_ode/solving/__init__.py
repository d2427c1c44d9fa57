"""From measurements to one solution, for each kind of data and weights."""
