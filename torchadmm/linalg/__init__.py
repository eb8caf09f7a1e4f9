"""Products, factorisations and their cache, Krylov solvers and Anderson acceleration."""
