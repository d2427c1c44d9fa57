"""The ODE method of arXiv:1907.09926: the equation, its roots, and the amplitudes."""
