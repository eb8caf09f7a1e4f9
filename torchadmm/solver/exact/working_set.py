"""Solves a convolutional lasso by coordinate descent on the entries that matter.

Each pass takes the whole gradient on the program's device, and admits the entries that most want
to move at each place. Only those and the residual go to the host.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Scalar, is_number, largest, tensor_like
from ...functions.piecewise_linear import PiecewiseLinear
from ...operators.dictionary import ConvDictionary
from .costs import Costs
from .program import Point, Program
from .threads import in_chunks

_PASSES, _SWEEPS = 200, 20_000
_ADMITTED = 0.7
"""Filters at one place resemble each other, so only those this close to the best one enter."""
_DENSEST, _SHORT = 0.05, 100
"""With a larger share of nonzeros whole convolutions are faster; less so if filters are short."""
_REDUCTION = 0.03
"""A pass cuts the largest error in a slope to this share."""
_EASY, _FINEST = 200, 1e-10
"""The error in x is that in the slopes times the condition number, which grows as the square of the
sweeps. So beyond this many, the tolerance shrinks with that square, down to this."""


def suits_descent(program: Program, rescue: bool) -> bool:
    is_local = type(program.A) is ConvDictionary and program.shape == program.A.in_shape
    is_local = is_local and program.R is None and is_number(program.q, 0) and 0 not in program.batch
    return is_local and Costs(program).is_for_the_host(math.prod(program.batch), rescue)


def descended(program: Program, start: Tensor, tol: float) -> tuple[Point, Tensor]:
    """The solution, and for each sample whether its slopes are within tol of their first size."""
    from .kernel.coordinates import Fit, WorkingSet, descend

    D, size, samples = program.A, program.size, math.prod(program.batch)
    assert isinstance(D, ConvDictionary)
    f = PiecewiseLinear(*(_flat(program, value) for value in program.own))
    codes, (pixels, filters) = program.shape[0], (part.cpu().numpy() for part in D.atoms())
    curvature = program.adjoint(D.entrywise_power(2), program.example.new_ones(program.height(D)))
    terms = [
        tensor_like(t, curvature).expand(samples, size) for t in (*f, curvature.clamp(min=1e-300))
    ]
    target = program.flat(program.target, program.height(D))
    x = f.clipped(program.flat(start.nan_to_num(0, 0, 0), size)).clone()
    rest = f.clipped(f.kink + torch.zeros_like(curvature))
    least, most = (
        f.nearest_slope(rest, torch.full_like(rest, end)) for end in (-math.inf, math.inf)
    )
    first = inside = largest((program.adjoint(D, target) - f.slope).abs(), 1)
    most_moved = _DENSEST * size * (1 + _SHORT / filters.shape[1])
    budgets = np.full(samples, _SWEEPS)
    for left in reversed(range(_PASSES)):
        residual, moved = target - program.apply(D, x), x != rest
        pull = program.adjoint(D, residual)
        errors = torch.maximum(pull - most, least - pull).masked_fill_(moved, 0)
        errors = errors.unflatten(1, (codes, -1))
        here = errors.amax(1, keepdim=True).relu()
        worst = torch.maximum(largest(here, 2), inside)
        spent = torch.from_numpy(_SWEEPS - budgets).to(first)
        goal = first * (tol * (_EASY / spent).square()).clamp(min(tol, _FINEST), tol)
        running = (worst > goal) & (moved.count_nonzero(1) <= most_moved) & (spent < _SWEEPS)
        if not (left and running.any()):
            break
        chosen = ((errors > _ADMITTED * here).flatten(1) | moved) & running[:, None]
        places = chosen.nonzero()
        index, (sample, entry) = places.unbind(1), places.T.cpu().numpy()
        table = torch.stack([t[index] for t in terms], 1).cpu().numpy()
        values, starts = x[index].cpu().numpy(), sample.searchsorted(np.arange(samples + 1))
        atoms = np.stack(np.divmod(entry, size // codes), 1)
        entries = WorkingSet(starts, atoms, table, values, values.copy())
        residuals = torch.nn.functional.pad(residual, (1, 0)).cpu().numpy()
        fit = Fit(pixels, filters, residuals, residuals.copy())
        reached = torch.maximum(_REDUCTION * worst, goal / 3)
        sweep = functools.partial(descend, entries, fit, reached.cpu().numpy(), budgets)
        in_chunks(sweep, samples, size)
        x[index] = torch.from_numpy(values).to(x.device)
        inside = torch.where(running, reached, inside)
    slopes = f.nearest_slope(x, pull)
    point = Point(*(v.reshape(*program.batch, size) for v in (x, slopes)))
    return point, (worst <= goal).reshape(program.batch)


def _flat(program: Program, value: Scalar) -> Scalar:
    """With at most one batch dimension."""
    return program.flat(value, program.size) if np.ndim(value) > 1 else value
