"""Finding the x with 0 ∈ ∂f(x) + Mx − c, by the method that the structure allows.

With `iterations=`, an inner iteration goes to working precision. On the way to a tolerance, it only
reduces its warm start's residual twentyfold.
"""
