"""The compiled active-set method, in numba. It is imported only when a program first needs it.

`active_set.py` minimises a quadratic plus a piecewise-linear function of each entry. `primal.py`
applies that to the variable of a program, and `dual.py` to its multipliers. Both repeat it on their
own residuals, which refines the answer, until `termination.py` finds it exact.
`coordinates.py` is a kernel of its own, for convolutional lassos.
"""
