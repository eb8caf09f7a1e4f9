"""Finding the x with 0 ∈ ∂f(x) + Mx − c, by the method that the structure allows."""

from . import choice as choice  # It registers `subproblem_solver`.
