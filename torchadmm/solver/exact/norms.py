"""A program plus Euclidean norms, such as a portfolio's deviation, as a short sequence of QPs.

A norm is smooth wherever it is not zero, so Newton's method applies, with the kernel for each step.
"""

import math

import torch
from torch import Tensor

from ..._support.tensors import norm, ratio
from ...linalg.products import matmul, matvec
from ...operators import Dense, Operator
from .compiled import mask_of, new_solver, point_of
from .costs import HEAD_START, Costs
from .outcome import Answers, Outcome
from .program import Point, Program

_STEPS, _LARGEST, _ENTRIES = 20, 500, 2e7
_SETTLED = 1e-7
"""A Newton step that moves each norm's argument by this share leaves an error of its square."""


def suits_newton(program: Program) -> bool:
    """Each sample gets a dense Hessian of its own."""
    widest = max(program.size, *(program.height(term.operator) for term in program.norms))
    return program.size <= _LARGEST and math.prod(program.batch) * program.size * widest <= _ENTRIES


def quadratic_model(program: Program, x: Tensor, share: Tensor | float = 1.0) -> Program:
    """With each norm's second-order model at x.

    A norm has no curvature along its argument. With `share` 0 the model has as much there as
    across it, and then lies above the norm everywhere.
    """
    size, plain = program.size, program._replace(norms=())
    H = program.example.new_zeros(size, size)
    if (hessian := program.P or (program.A and program.A.gram_operator())) is not None:
        H = _matrix(program, hessian)
    for term in program.norms:
        U, u = _matrix(program, term.operator), term.argument(x)
        inverse = ratio(1.0, norm(u)[..., None])
        along = matvec(U.mT, u * inverse)
        across = matmul(U.mT, U) - (share * along)[..., None] * along[..., None, :]
        H = H + (term.weight * inverse)[..., None] * across
    q = program._replace(R=None).gradient(x, x) - matvec(H, x)
    return plain._replace(P=Dense(H), q=q, A=None, target=0.0)


def by_newton(program: Program, tol: float, guess: Point | None) -> Answers:
    """Those of the last step, with none solved unless the steps end every sample."""
    size, samples = program.size, math.prod(program.batch)
    x = program.example.new_full((*program.batch, size), 1 / size)
    x, move = x if guess is None else guess.t[..., :size].double(), torch.ones_like(x[..., :1])
    for _ in range(_STEPS):
        model = quadratic_model(program, x, (1 - move).relu())
        limits = Costs(model).kernel(samples, HEAD_START)
        answers = new_solver(model).solve(model, tol, *limits, guess)
        if answers.tally(Outcome.SOLVED) + answers.tally(Outcome.INFEASIBLE) < samples:
            break
        guess = point_of(program, answers.points)
        solved = mask_of(program, answers, Outcome.SOLVED)[..., None]
        last, x = x, torch.where(solved, guess.t[..., :size], x)
        pairs = [(term.argument(x), term.argument(last)) for term in program.norms]
        move = torch.stack([norm(u - old) / norm(u) for u, old in pairs], -1).amax(-1, True)
        if (move <= _SETTLED).all():
            return answers
    answers.outcomes[:] = Outcome.UNSOLVED
    return answers


def _matrix(program: Program, operator: Operator) -> Tensor:
    matrix = program.matrix(operator)
    return matrix if matrix.ndim == 2 else matrix.unflatten(0, program.batch)
