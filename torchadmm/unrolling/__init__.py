"""A fixed number of iterations, as a loop and as a network. It needs nothing of the solver."""
