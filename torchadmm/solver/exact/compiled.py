"""The way to the compiled kernel. Importing this does not load numba."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._support.precision import ROUNDING
from ..._support.tensors import Array
from ...operators.base import Dense, factorisations_of
from . import threads as threads  # It notes the process, before any fork.
from .outcome import Answers, Outcome
from .program import Point, Program

if TYPE_CHECKING:
    from .kernel.solver import Solver

_LINEAR_TOLERANCE = 1e-8


def new_solver(program: Program) -> "Solver":
    from .kernel.solver import Solver

    return Solver(program)


def solver_for(program: Program) -> "Solver":
    """Its set-up is kept with the factorisations of plain matrices."""
    operators = [program.P, program.A, program.R]
    matrices = [A.matrix for A in operators if type(A) is Dense]
    store = factorisations_of(operators)
    if store is None or len(matrices) + operators.count(None) < len(operators):
        return new_solver(program)
    batch = program.batch if any(matrix.ndim > 2 for matrix in matrices) else ()
    kind = [A is None for A in operators], program.shape, batch, program.has_own, program.rounding
    return store.factorise(f"kernel {kind}", matrices, lambda: new_solver(program))


def point_of(program: Program, points: Array) -> Point:
    """From the kernel's rows."""
    both = torch.from_numpy(points).reshape(*program.batch, *points.shape[1:])
    return Point(*both.to(program.example.device).unbind(-2))


def mask_of(program: Program, answers: Answers, outcome: Outcome) -> Tensor:
    mask = torch.from_numpy(answers.outcomes == outcome)
    return mask.reshape(program.batch).to(program.example.device)


def solve_conditions(solver: "Solver", program: Program, linear: Program) -> tuple[Point, Tensor]:
    """As `KKT.solve`, for what `without_corners` makes of the program."""
    # Equalities may depend on each other only up to the data's rounding.
    tol = max(_LINEAR_TOLERANCE, ROUNDING * program.rounding)
    answers = solver.solve(linear, tol, math.inf, equal=solver.equalities(program))
    return point_of(program, answers.points), mask_of(program, answers, Outcome.SOLVED)
