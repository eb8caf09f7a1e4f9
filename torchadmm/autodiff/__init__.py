"""Derivatives of the roots of equations, of any order and in either mode."""
