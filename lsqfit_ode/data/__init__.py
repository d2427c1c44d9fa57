"""From any input to an ensemble, the points that a fit sees, and their weights."""
