"""Tries to draw a wrong gradient without a warning, in float32 at the default tolerance.

python -m benchmarks.correctness.gradient_hunt [--seeds 10 3] [FAMILY ...]
"""

import argparse
import functools
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta
from benchmarks.correctness.gradient_cases import FAMILIES, Case
from benchmarks.timing import header, row

RIGHT_WITHIN = 0.01
_ZERO = 1e-5
"""A gradient below this share of answer / array counts as zero."""
_DIRECTIONS = 2
_STEPS = (1e-6, 1e-7, 1e-5)
"""Relative, in the order in which they are tried."""
_SMOOTH_WITHIN = 0.003
"""By how much the two one-sided differences may disagree."""
_ACCURATE_ENOUGH = 1e-10


class Outcome(NamedTuple):
    """The error is the worst over the arrays, and NaN where no derivative could be established."""

    error: float
    warned: bool

    @property
    def kind(self) -> str:
        if np.isnan(self.error):
            return "unstable"
        return "warned" if self.warned else "right" if self.error <= RIGHT_WITHIN else "wrong"


def draw(name: str, seed: int, factor: int) -> Case:
    torch.manual_seed(seed)
    return FAMILIES[name](np.random.default_rng(seed), factor)


def outcome(case: Case) -> Outcome:
    tensors = [torch.tensor(array, dtype=torch.float32).requires_grad_() for array in case.arrays]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = case.forward(*tensors)
        incoming = torch.randn(answer.shape)
        found = [g.double() for g in torch.autograd.grad(answer, tensors, incoming)]
    warned = any(issubclass(w.category, ta.ConvergenceWarning) for w in caught)
    tensors, incoming = [t.detach().double() for t in tensors], incoming.double()
    floors = [_ZERO * answer.detach().norm() / t.norm() for t in tensors]
    if case.exact is not None:
        right = map(torch.as_tensor, case.exact(incoming.numpy(), *(t.numpy() for t in tensors)))
        triples = zip(found, right, floors, strict=True)
        errors = [float((g - r).norm() / r.norm().clamp(min=floor)) for g, r, floor in triples]
        return Outcome(float(np.max(errors)), warned)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore", ta.ConvergenceWarning)
        solve = _accurate(case, tensors)
        if solve is None:
            return Outcome(np.nan, warned)

        def loss(k: int, move: Tensor) -> Tensor:
            return (incoming * solve(*tensors[:k], tensors[k] + move, *tensors[k + 1 :])).sum()

        errors = [
            _error(functools.partial(loss, k), tensors[k], found[k], floors[k])
            for k in range(len(tensors))
        ]
    return Outcome(float(np.max(errors)), warned)


def _accurate(case: Case, tensors: list[Tensor]) -> Callable[..., Tensor] | None:
    """The answer in float64, from near the one that float32 found: a local one must not change.

    None if it cannot be had to enough digits for a difference.
    """
    if (problem := case.problem) is None:
        return case.forward
    start = ta.solve(problem(*(t.float() for t in tensors))).state
    found = ta.solve(problem(*tensors).to(torch.float64), tol=1e-12, start=start)
    if torch.maximum(found.primal_residual, found.dual_residual).max() > _ACCURATE_ENOUGH:
        return None
    return lambda *moved: case.answer(
        ta.solve(problem(*moved).to(torch.float64), tol=1e-12, start=found.state).state
    )


def _error(loss: Callable[[Tensor], Tensor], at: Tensor, gradient: Tensor, floor: Tensor) -> float:
    """Along a Gaussian direction, the error of a slope is about as large as the gradient's."""
    here, size, length = loss(0 * at), at.square().mean().sqrt(), gradient.norm()
    misses = []
    for _ in range(min(_DIRECTIONS, at.numel())):
        direction = torch.randn_like(at) if at.ndim else torch.ones_like(at)
        for step in _STEPS:
            ahead, behind = ((loss(h * direction) - here) / h for h in (step * size, -step * size))
            slope = (ahead + behind) / 2
            if max(abs(ahead), abs(behind), gradient.norm()) < floor:
                return 0.0
            if abs(ahead - behind) <= _SMOOTH_WITHIN * max(abs(slope), length):
                break
        else:
            return np.nan
        misses.append((gradient * direction).sum() - slope)
    return float(torch.stack(misses).square().mean().sqrt() / length.clamp(min=floor))


def _cells(outcomes: list[Outcome]) -> list[str]:
    counts = Counter(each.kind for each in outcomes)
    silent = [each.error for each in outcomes if each.kind in ("right", "wrong")]
    shown = " / ".join(str(counts[kind]) for kind in ("right", "warned", "wrong", "unstable"))
    return [shown, f"{max(silent):.0e}" if silent else ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--seeds", nargs=2, type=int, default=(10, 3), help="for the two sizes")
    options, everything = parser.parse_args(), {1: [], 10: []}
    header("right / warned / wrong / unstable", "usual size", "worst", "ten times", "worst")
    for name in options.families:
        cells = []
        for factor, count in zip(everything, options.seeds, strict=True):
            outcomes = [outcome(draw(name, seed, factor)) for seed in range(count)]
            everything[factor] += outcomes
            cells += _cells(outcomes)
        row(name, *cells)
    header("problems", "within 1% / warned / wrong / no reference", "worst error without a warning")
    for size, outcomes in zip(("usual", "tenfold"), everything.values(), strict=True):
        row(f"{len(outcomes)} of {size} size", *_cells(outcomes))
