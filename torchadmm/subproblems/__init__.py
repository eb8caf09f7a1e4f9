"""Finding the x with 0 ∈ ∂f(x) + Mx − c, by the method that the structure allows."""
