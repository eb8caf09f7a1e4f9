"""ADMM variants as PyTorch modules: layers, batched solvers and unrolled networks."""

from . import distributed, functions, nn, operators, theory
from ._support.errors import ConvergenceWarning
from .core.completion import Completion
from .core.lagrangian import Lagrangian
from .core.problem import Problem
from .core.ranges import Interval, Positive
from .core.split import split
from .core.state import State
from .solver.api import solve
from .solver.solution import Finisher, History, Solution, Status
from .steps import (
    ADMM,
    CompletionADMM,
    DescentADMM,
    DirectADMM,
    IndefiniteADMM,
    IndefiniteALM,
    LinearizedADMM,
    MoreauADMM,
    PredictionCorrection,
    ProximalADMM,
    Step,
    SymmetricADMM,
)
from .storage import load, save
from .unrolling.unrolled import Unrolled

__all__ = [
    "ADMM",
    "Completion",
    "CompletionADMM",
    "ConvergenceWarning",
    "DescentADMM",
    "DirectADMM",
    "Finisher",
    "History",
    "IndefiniteADMM",
    "IndefiniteALM",
    "Interval",
    "Lagrangian",
    "LinearizedADMM",
    "MoreauADMM",
    "Positive",
    "PredictionCorrection",
    "Problem",
    "ProximalADMM",
    "Solution",
    "State",
    "Status",
    "Step",
    "SymmetricADMM",
    "Unrolled",
    "distributed",
    "functions",
    "load",
    "nn",
    "operators",
    "save",
    "solve",
    "split",
    "theory",
]

__version__ = "0.4.0"
