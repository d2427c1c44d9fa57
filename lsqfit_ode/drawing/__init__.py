"""What results need in order to draw themselves. `plots` is the public face."""
