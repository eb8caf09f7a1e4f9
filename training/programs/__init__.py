"""Solvers for one family of quadratic programs."""
