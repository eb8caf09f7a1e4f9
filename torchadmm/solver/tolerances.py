"""The numbers of the termination test, which its two implementations share."""

import torch
from torch import Tensor

from .._support.precision import ROUNDING, epsilon

FLOOR = 0.1
"""Terms that may all vanish are measured against this share of 1, or of the row's reach if less.

The reach is what its terms would add up to if each entry were as large as the largest.
"""
SOLVE_ROUNDING = 1e-13
"""Of its largest entry: what a linear solve in float64 leaves in place of a zero. In large units
that is more than the floor, which would put the tolerance out of reach."""
DOUBLE_ROUNDING = ROUNDING * torch.finfo(torch.float64).eps
"""Of the objective's own terms. No precision could tell it more closely, so the gap forgives it."""
FAR = 10.0
"""A certificate is sought only for a residual of so many times the tolerance."""
DOUBLE_TOLERANCE = 1e-8


def default_tolerance(example: Tensor) -> float:
    return 1e-4 if epsilon(example) > 1e-10 else DOUBLE_TOLERANCE
