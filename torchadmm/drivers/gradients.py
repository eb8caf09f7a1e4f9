"""A solve to tolerance as the root of "one more iteration changes nothing"."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.implicit import Equation, Request, Root, find_root
from .._support.parts import is_self_contained, replace, tensors_in
from .._support.precision import cast, epsilon, full_precision, real_dtype
from .._support.saddle import Array
from .._support.tensors import Shape, flatten
from .._support.tracing import differentiating, readable, tracked, transforming
from ..core.completion import Completion, completed
from ..core.run import Run, owned
from ..core.state import State, mapped, tensors_of, with_tensors
from ..operators.diagonal import Segments
from .backward.derivatives import Backward
from .balancing import Balancer
from .certificates import check_adjoints
from .compression import compress
from .convergence import Settings, converge
from .layers import Layers
from .progress import Bar
from .solution import History, Solution

_PENALTY_RANGE = 1e3
_STIFFER = 2.0
"""With the active set known, a larger penalty than the forward pass's converges faster."""


def default_tolerance(example: Tensor) -> float:
    return 1e-4 if epsilon(example) > 1e-10 else 1e-8


def solve_implicitly(
    layers: Layers, start: State | None, settings: Settings, progress: bool
) -> tuple[Solution, Settings, list[int]]:
    """The solution, attached to whatever the problem depends on, and how it was reached."""
    equation, first = (
        _FixedPoint(settings, start, progress),
        [] if start is None else tensors_of(start),
    )
    if differentiating() and (
        transforming() or tracked(*tensors_in(layers)) or not is_self_contained(layers)
    ):
        flat, status, iterations, primal, dual, gap, records, *_ = find_root(
            equation, (layers, [t.detach() for t in first])
        )
        history = History(*records) if settings.history else None
        solution = Solution(
            equation.backward.state(flat), status, iterations, primal, dual, history, gap
        )
    else:
        with torch.no_grad():
            solution = equation.converge(layers, first)[0]
    state = mapped(solution.state, lambda t: cast(t, equation.dtype))  # It may be in float64 now.
    solution = dataclasses.replace(solution, state=owned(state))
    return solution, equation.settings, equation.codes


class _FixedPoint(Equation):
    """For the data (layers, the tensors of the start). The root is the state, flattened.

    Its by-products are the rest of the solution, and then the penalty to differentiate with.
    """

    approximate = True

    def __init__(self, settings: Settings, start: State | None, progress: bool) -> None:
        self.settings, self.progress = settings, progress
        self.start = start and mapped(start, _without_values)
        self.weighted, self.worst = False, 0.0
        self.codes: list[int] = []

    def converge(
        self, layers: Layers, start: list[Tensor]
    ) -> tuple[Solution, Run, Array, Balancer | None]:
        with full_precision():
            run = Run(layers.problems[0], self.start and with_tensors(self.start, start))
            if not readable(run.example):
                raise RuntimeError(
                    "solving to a tolerance reads values, so it cannot be traced or run on meta "
                    "tensors; give iterations="
                )
            check_adjoints(run)
            self.dtype, step = real_dtype(run.example.dtype), layers.steps[-1]
            if math.isnan(self.settings.tol):
                self.settings = dataclasses.replace(
                    self.settings, tol=default_tolerance(run.example)
                )
            if self.settings.tuned:
                compress(run)
            balancer = Balancer(run, step) if self.settings.tuned or step.adapts_penalty else None
            with contextlib.closing(Bar(self.settings.limit, self.progress)) as bar:
                outcomes = converge(replace(run), layers, balancer, self.settings, bar)
            solution = outcomes.solution(run.example)
            if isinstance(run.problem, Completion):
                solution = dataclasses.replace(solution, state=completed(solution.state))
        self.codes += outcomes.status.tolist()
        self.worst = float(np.max(outcomes.residuals, initial=self.worst))
        return solution, run, outcomes.penalty, balancer

    def solve(self, data: Any) -> Root:
        solution, run, penalty, balancer = self.converge(*data)
        assert solution.gap is not None
        facts = [
            solution.status,
            solution.iterations,
            solution.primal_residual,
            solution.dual_residual,
            solution.gap,
        ]
        flat = flatten(tensors_of(solution.state), solution.status.ndim)
        records = flat[..., :0]
        if solution.history is not None:
            records = torch.stack(
                [getattr(solution.history, f.name) for f in dataclasses.fields(History)]
            )
        scale, weights = self._penalty(penalty, balancer, run, solution.status.shape)
        model = mapped(solution.state, _without_values)
        rounding = torch.finfo(self.dtype).eps
        self.backward = Backward(
            model, self.settings, rounding, self.worst, self.sizes, self.weighted
        )
        return flat, *facts, records, scale, weights

    def _penalty(
        self, penalty: Array, balancer: Balancer | None, run: Run, batch: Shape
    ) -> tuple[Tensor, Tensor]:
        """Its scale, and its weights or the levels of their segments."""
        scale = np.exp(np.log(penalty).mean(-1))
        levels, weights = penalty / scale[:, None], None if balancer is None else balancer.weights
        if balancer is not None and balancer.convex and len(balancer.first) == len(scale):
            # Any penalty has this fixed point, and an extreme one only amplifies rounding.
            stiffer = (_STIFFER * scale).clip(
                balancer.first / _PENALTY_RANGE, balancer.first * _PENALTY_RANGE
            )
            scale = np.where(balancer.curvature > 0, stiffer, scale)
        table = (
            torch.from_numpy(np.column_stack([scale, levels])).to(self.dtype).to(run.example.device)
        )
        table = table.reshape(*batch, table.shape[-1])
        self.sizes = weights.sizes if isinstance(weights, Segments) else None
        if self.sizes is not None:
            return table[..., 0], table[..., 1:]
        self.weighted = self.weighted or weights is not None
        ones = table.new_ones(run.layout.dual_shape[-1:])
        return table[..., 0], ones if weights is None else ones * weights.values

    def residual(self, root: Root, data: Any) -> Tensor:
        if self.backward.form is None:  # A user's callable may know no other precision.
            root = cast(root[0], self.dtype), *root[1:]
        return self.backward.residual(root, data[0])

    def refine(self, root: Root, data: Any, request: Request) -> tuple[Tensor, Tensor]:
        return self.backward.refine(root, data[0], request)

    def refine_blindly(self, root: Root, data: Any) -> Tensor:
        return self.backward.refine_blindly(root, data[0])

    def solve_linear(self, root: Root, data: Any, rhs: Tensor, adjoint: bool) -> Tensor:
        return self.backward.solve_linear(root, data[0], rhs, adjoint)


def _without_values(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
