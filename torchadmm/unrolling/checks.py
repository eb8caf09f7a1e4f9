"""What is known to be wrong with a problem before the first iteration."""

import functools

import torch
from torch import Tensor

from .._support.errors import warn_caller
from .._support.parts import find, is_complex
from .._support.tracing import readable
from ..core.run import Run
from ..functions.base import is_empty
from ..operators.base import Operator
from ..operators.estimates import adjoint_error


def has_crossed_bounds(run: Run) -> Tensor | None:
    """For each sample; None if none can."""
    found = []
    for block in run.blocks:
        for g, shape, _ in block.pieces():
            empty = is_empty(g, block.example.new_empty(shape))
            found += [] if empty is None else [empty]
    return functools.reduce(torch.logical_or, found) if found else None


def check_adjoints(run: Run) -> None:
    """Warn of a user's adjoint that is not one: the iteration would solve another problem."""
    if not readable(run.example):
        return
    for A in find(run.problem, Operator):
        if A._self_contained or A.in_shape is None:
            continue
        complex_input = any(block.example.is_complex() for block in run.blocks) and not A.real_input
        example = (run.dual if complex_input else run.example.real).new_empty(A.in_shape)
        with torch.no_grad():
            if (
                not run.dual.is_complex()
                and not is_complex(run.problem)
                and A.apply(torch.zeros_like(example)).is_complex()
            ):
                raise ValueError(
                    f"{type(A).__name__} gives complex values, but nothing tells the solver so. "
                    "Give the problem complex data, or set makes_complex = True on the operator."
                )
            error = float(adjoint_error(A, example))
        if error > 0 and type(A).adjoint is Operator.adjoint:
            raise ValueError(
                f"autograd cannot supply the adjoint of {type(A).__name__}, whose apply is not "
                "linear or not differentiable. Write adjoint(y)."
            )
        if error > 0:
            warn_caller(
                f"the adjoint of {type(A).__name__} does not match its apply: ⟨Ax, y⟩ and "
                f"⟨x, Aᴴy⟩ differ by {error:.1e} of their size, so the answer solves another "
                "problem. Correct it, or leave it out for autograd to supply."
            )
