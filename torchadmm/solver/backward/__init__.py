"""Derivatives of a solve to tolerance, with a bound on their error."""
