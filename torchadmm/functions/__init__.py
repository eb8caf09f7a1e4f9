"""Objectives, sets and monotone maps. `f(x)` is the value; `f.prox(v, t)` the proximal point."""

from ..structure import Polyhedral, Update
from .affine import Affine
from .base import Function
from .callables import Denoiser, Monotone, Smooth
from .losses import Entropy, Hinge, Logistic, Poisson, Quantile
from .penalties import L1, MCP, SCAD, GroupL1, Huber
from .quadratic import AffineMap, LeastSquares, Linear, Quadratic, Zero
from .semidefinite import PSD, LogDet
from .sets import Ball, Boolean, Box, L1Ball, NonNegative, SecondOrderCone, Simplex, Sparse
from .spectral import Nuclear, Rank

__all__ = [
    "L1",
    "MCP",
    "PSD",
    "SCAD",
    "Affine",
    "AffineMap",
    "Ball",
    "Boolean",
    "Box",
    "Denoiser",
    "Entropy",
    "Function",
    "GroupL1",
    "Hinge",
    "Huber",
    "L1Ball",
    "LeastSquares",
    "Linear",
    "LogDet",
    "Logistic",
    "Monotone",
    "NonNegative",
    "Nuclear",
    "Poisson",
    "Polyhedral",
    "Quadratic",
    "Quantile",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "Smooth",
    "Sparse",
    "Update",
    "Zero",
]
