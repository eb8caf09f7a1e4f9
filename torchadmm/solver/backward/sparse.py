"""Conditions with a sparse constraint, and proxes that act on entries or on small groups.

For an L1 or a box, their derivative is a least-squares problem on the active rows. A sparse
factorisation of it only preconditions, so it may be approximate.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Map, spread
from ...autodiff.error_control import DAMPING
from ...core.run import Run
from ...core.state import mapped
from ...steps import Step
from ...structure import is_convex_problem
from ..batch import Settings
from ..tuning.acceleration import state_units
from .conditions import Conditions, Inverse, Refined
from .hessian import Factors, Pattern, pattern_of
from .joined import Joined, block_product, on_cpu, prox_derivative
from .newton import newton_refinements

_MOST_ENTRIES = 1e7
"""Of the whole batch's matrices, whose factors then take a few gigabytes."""
_SOFTER = 100.0
"""W stays this factor below the largest weight, whose rounding would slow GMRES down."""
_NARROW_BAND, _WORK_FOR_EACH_UNKNOWN = 400, 3000
"""A factorisation costs about the cube of the bandwidth. Images qualify, large volumes do not."""


def has_sparse_conditions(run: Run) -> bool:
    if run.problem._is_completion or not is_convex_problem(run.problem):
        return False
    if any(e.is_complex() or not e.numel() for e in run.examples):
        return False
    pattern = pattern_of(run) if all(f._is_potential for f in run.problem.functions) else None
    if pattern is None:
        return False
    if not 0 < math.prod(run.layout.batch) * (pattern.E.nnz + pattern.H.nnz) <= _MOST_ENTRIES:
        return False
    # Where the constraint only ties two blocks, all the sparsity there is to use is the Hessian's.
    tied = all(block.is_entrywise() for block in run.blocks)
    if tied and not (pattern.exact and 0 < 10 * pattern.H.nnz < pattern.E.shape[1] ** 2):
        return False
    saddle = pattern.saddle(1)
    order = saddle.size + saddle.rows
    band = math.sqrt(saddle.work() / order)
    return band <= _NARROW_BAND or band**3 <= _WORK_FOR_EACH_UNKNOWN * order


class SparseConditions(Conditions):
    """The optimality conditions, whatever the step: z = prox(z + t(Aᵀλ − ∇q(z))), and Az = b."""

    def __init__(self, run: Run, step: Step) -> None:
        super().__init__(run, step)
        self.problem = Joined(run, step)

    def residual(self) -> list[Tensor]:
        problem, run, blocks = self.problem, self.run, self.run.start.blocks
        moved = problem.joined(blocks) - problem.prox()(problem.prox_point(run.start))
        first, second = (A.apply(x) for A, x in zip(run.problem.operators, blocks, strict=True))
        rows = -first - second
        return [*problem.split(moved * problem.metric), rows if run.b is None else rows + run.b]

    def units(self, adjoint: bool) -> list[Tensor]:
        run, root = self.run, self.problem.beta.sqrt()
        pairs = zip(state_units(run, self.step, run.start), run.examples, strict=True)
        return [1 / (unit * spread(root, example.ndim)) for unit, example in pairs]

    def refinements(self, settings: Settings) -> Iterator[Refined]:
        """On the CPU, where the factors are: each step would otherwise wait for several copies."""
        problem, device = Joined(on_cpu(self.run), self.step), self.run.example.device
        points = newton_refinements(problem, Factors(self._pattern, problem.metric), settings.limit)
        moved = functools.cache(lambda state: mapped(state, lambda t: t.to(device)))
        return (Refined(moved(state), torch.as_tensor(flag).to(device)) for state, flag in points)

    @property
    def inverts_closely(self) -> bool:
        return self._pattern.exact

    def inverse(self, adjoint: bool, damped: bool) -> Inverse:
        """With P the prox's derivative, the matrix is P times the symmetric one of a QP."""
        problem = self.problem
        factorised = functools.cache(functools.partial(self._factorised, damped))
        hessian = problem.hessian()

        def solve(vectors: list[Tensor]) -> list[Tensor]:
            factors, W, unscaled = factorised()

            def imbalance(z: Tensor) -> Tensor:
                return hessian(z) + problem.metric * (W(z) + DAMPING * damped * z) - rhs

            rhs = problem.joined(vectors[:-1])
            rhs = rhs if adjoint else unscaled(rhs)
            start = problem.feasible(torch.zeros_like(vectors[problem.main]), -vectors[-1])
            x = factors.minimiser(imbalance(start)).unflatten(-1, problem.blocks[problem.main])
            z = problem.feasible(x, -vectors[-1])
            return [*problem.split(unscaled(z) if adjoint else z), problem.multiplier(imbalance(z))]

        return solve

    def _factorised(self, damped: bool) -> tuple[Factors, Map, Map]:
        """And the products with P⁻¹(I − P) and with P⁻¹, with P kept clear of zero."""
        problem, factors = self.problem, Factors(self._pattern, self.problem.metric)
        slopes = prox_derivative(
            problem.prox(), problem.prox_point(self.run.start), self._pattern.tables
        )
        least = DAMPING if damped else _SOFTER / factors.largest_weight
        rests = [np.eye(P.shape[-1]) - P for P in slopes]
        W = [np.linalg.solve(P + least * rest, rest) for P, rest in zip(slopes, rests, strict=True)]
        factors.factorise(W, DAMPING * damped)
        product = block_product(self._pattern.tables, W, problem.metric)
        return factors, product, lambda v: v + (1 - least) * product(v)

    @property
    def _pattern(self) -> Pattern:
        pattern = pattern_of(self.run)
        assert pattern is not None
        return pattern
