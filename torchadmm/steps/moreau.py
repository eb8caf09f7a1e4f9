"""Inertial Moreau-envelope ADMM, for a weakly convex first block."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from .._support.precision import epsilon
from .._support.tensors import Scalar, inner, is_number, ratio, spread, tensor_like, total
from .._support.tracing import is_found, readable
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import Coupled, ForEachRow, Range, Unlearned, as_number, smaller
from ..core.run import Run, run_of
from ..core.state import State
from ..functions.quadratic import hessian_of
from ..linalg.cache import remembered
from ..operators import Operator
from ..operators.systems import System
from ..structure import is_convex, is_quadratic, value_of
from .base import Learn, Step

_SHORTEST_STEP = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class CenteredState(State):
    """`blocks` are (z, y); `center` is the paper's x."""

    center: Tensor | None = None


class _Smoothing(Coupled):
    """γ. Its bound 1/ρ depends on the problem; 1 is safe for MCP with a ≥ 1 and SCAD with a ≥ 2."""

    def _store(self, step: Any, values: dict[str, Any]) -> None:
        step.first_gamma = as_number(values["gamma"], "gamma")
        super()._store(step, values)

    def _anchors(self, step: Any) -> dict[str, str]:
        own = {"_first_gamma": "first_gamma"} if "gamma" in step.learn else {}
        return {**super()._anchors(step), **own}

    def _learned(self, step: Any) -> Range:
        low, high, _ = super()._learned(step)
        ceiling = max(1.0, step.first_gamma)
        ends = "(]" if "alpha" not in step.learn or step.first_gamma >= 1 else "()"
        return low, ceiling if "alpha" in step.learn else smaller(high, ceiling), ends


class MoreauADMM(Step):
    """The inertial Moreau-envelope ADMM of Shi (2026), for ρ-weakly convex f and smooth g.

        z⁺ = argmin L(·, y, λ) + ‖· − x‖²/2γ
        x⁺ = x − (α/γ)(x − z⁺)
        d  = argmin L(z⁺, ·, λ) − y
        y⁺ = y + sd, for the first s of 1, σ, σ², … by which L falls at least δs‖d‖²
        λ⁺ = λ − β(Az⁺ + By⁺ − b)

    The state's `blocks` are (z, y) and its `center` is x, which starts at z. There is no
    guarantee for small β. A search that finds no s takes the shortest and warns.

    Args:
        beta: The penalty; positive, and a number or one for each row.
        gamma: The smoothing parameter, in (0, 1/ρ). If learned it stays below 1 or its start,
            whichever is larger, and γ and α shrink together where a problem's ρ demands it.
        alpha: The centre's step length, in [γ, 2γ); 1.8γ by default. α = γ has no inertia.
        sigma: The factor of the search, in (0, 1). Not learned.
        delta: The decrease that the search demands, in (0, 1). Not learned.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    gamma = _Smoothing(0, math.inf, "alpha", lambda alpha: (alpha / 2, alpha, "(]"))
    alpha = Coupled(0, math.inf, "gamma", lambda gamma: (gamma, 2 * gamma, "[)"))
    sigma = Unlearned(0, 1)
    delta = Unlearned(0, 1)
    _block_count = 2
    first_gamma: float

    def __init__(
        self,
        beta: Scalar = 1.0,
        gamma: Scalar = 0.5,
        alpha: Scalar | None = None,
        sigma: float = 0.5,
        delta: float = 0.01,
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        alpha = 1.8 * as_number(gamma, "gamma") if alpha is None else alpha
        values = {"beta": beta, "gamma": gamma, "alpha": alpha, "sigma": sigma, "delta": delta}
        super().__init__(learn=learn, strict=strict, **values)

    def forward(self, problem: Problem, state: State) -> State:
        run = run_of(problem)
        beta, gamma, alpha, _, _ = run.values(self)
        x = state.center if isinstance(state, CenteredState) else None
        x = state.x if x is None else x
        L = Lagrangian(problem, state, beta)
        L.minimize(0, _proximal_weight(run, self, gamma), center=x)
        x = x - alpha / gamma * (x - L.blocks[0])
        y = L.argmin(1)
        if not self._full_step_is_certain(L):
            d = y - state.y
            y = y - spread(1 - self._search(L, d), run.blocks[1].ndim) * d
        L.move(1, y)
        L.ascend()
        return CenteredState(tuple(L.blocks), L.multiplier, x)

    def _full_step_is_certain(self, L: Lagrangian) -> bool:
        """Whether L is 2δ-strongly convex in y, as far as plain numbers tell."""
        metric, delta = _metric(L), self.delta
        term, g = None if metric.coupled else metric.entrywise, L.penalty.run.blocks[1].function
        if term is None or term.operator is not None or not is_convex(g):
            return False
        return (
            isinstance(term.scale, float) and isinstance(delta, float) and term.scale >= 2 * delta
        )

    @torch.no_grad()
    def _search(self, L: Lagrangian, d: Tensor) -> Tensor:
        run, sigma, delta = L.penalty.run, self.sigma, self.delta
        g, metric = run.blocks[1].function, _metric(L)
        size = inner(d, d, metric.example.ndim)
        tries = math.ceil(math.log(_SHORTEST_STEP) / math.log(sigma)) if 0 < sigma < 1 else 0
        if is_quadratic(g) or value_of(g, L.blocks[1]) is None:
            # With curvature κ along d the test is (1 − s/2)κ ≥ δ, free of cancellation. If g has
            # no value, the penalty's own curvature is a lower bound on κ.
            bent = metric.apply(d) + _hessian(run).apply(d) if is_quadratic(g) else metric.apply(d)
            longest = 2 - 2 * ratio(delta * size, inner(d, bent, metric.example.ndim))
            count = (longest.clamp(1e-30, 1).log() / math.log(sigma)).ceil()
            failed, s = count > tries, sigma ** count.clamp(max=tries)
        else:
            failed, s = self._backtrack(L, d, tries)
        run.warn(
            failed,
            "the line search of MoreauADMM found no step: the curvature along its direction is "
            "below delta. Raise beta or lower delta.",
        )
        return s

    def _backtrack(self, L: Lagrangian, d: Tensor, tries: int) -> tuple[Tensor, Tensor]:
        run, y = L.penalty.run, L.blocks[1]
        ndim, dual_ndim = run.blocks[1].ndim, run.dual.ndim
        moved = run.blocks[1].operator.apply(d)
        slope = inner(L.penalty.times(L.residual()) - L.multiplier, moved, dual_ndim)
        bend, size = inner(L.penalty.times(moved), moved, dual_ndim), inner(d, d, ndim)

        def value(point: Tensor) -> Tensor:
            terms = value_of(run.blocks[1].function, point)
            assert terms is not None
            return total(terms, terms.ndim - size.ndim)

        before, s = value(y), torch.ones_like(size)
        # Near the solution the fall drowns in rounding, which must not count against a step.
        noise = (
            before.abs() + (inner(y, y, ndim) * inner(L.multiplier, L.multiplier, dual_ndim)).sqrt()
        )
        for attempt in range(tries + 1):
            fall = before - value(y + spread(s, ndim) * d) - s * slope - s**2 * bend / 2
            failed = fall + 16 * epsilon(y) * noise < self.delta * s * size
            if attempt == tries or (readable(failed) and not failed.any()):
                break
            s = torch.where(failed, self.sigma * s, s)
        return failed, s


def _metric(L: Lagrangian) -> System:
    return L.penalty.solver(1, 0.0, 1.0).M


@remembered
def _hessian(run: Run) -> Operator:
    return hessian_of(run.blocks[1].function)


@remembered
def _proximal_weight(run: Run, step: MoreauADMM, gamma: Scalar) -> Scalar:
    """1/γ, once γ is known to suit the first function."""
    f = run.blocks[0].function
    if f.weak_convexity is None or is_convex(f) or not step.strict:
        return 1 / gamma
    rho = _weakness(run, step.first_gamma)
    if "gamma" not in step.learn:
        return 1 / gamma
    return tensor_like(1 / gamma, run.example).clamp(min=1.0001 * rho)


@remembered
def _weakness(run: Run, gamma: float) -> Scalar:
    """ρ, if it allows this γ. The layers of a network mostly start alike, and share one read."""
    f = run.blocks[0].function
    weakness: Any = f.weak_convexity
    if is_number(weakness, math.inf):
        raise ValueError(f"MoreauADMM needs a weakly convex first function; for {f!r}, use ADMM")
    rho: Scalar = weakness.detach().max() if isinstance(weakness, Tensor) else weakness
    if is_found(gamma * rho >= 1):
        raise ValueError(
            f"gamma must lie in (0, 1/ρ) = (0, {1 / rho:.6g}) for {f!r}, which is ρ-weakly "
            f"convex; got {gamma:.6g}. Lower gamma, or raise a."
        )
    return rho
