"""`solve` and `Unrolled`: how many iterations run, and how gradients pass through them."""
