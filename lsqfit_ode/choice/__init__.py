"""The choice of symmetry, window, order and weights. Plain arrays in, a plain `Solution` out."""
