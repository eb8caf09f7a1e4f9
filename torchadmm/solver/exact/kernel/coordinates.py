"""Coordinate descent on the working set of a convolutional fit.

An update costs one filter's length, where an iteration of ADMM costs all filters at all places.
Sweeps go there and back, which makes them a symmetric preconditioner, so that Nesterov's momentum
applies. It restarts when a sweep turns against it (O'Donoghue and Candès, 2015).
"""

from typing import Any, NamedTuple

from ...._support.tensors import Array
from .runtime import compiled, entry_point
from .spans import spans


class WorkingSet(NamedTuple):
    """The entries of all samples, one sample after another.

    Attributes:
        starts: Where those of each sample begin, and where the last ends.
        atoms: For each entry, the index of its filter and that of its place.
        terms: For each entry: lower, upper, weight, kink, slope and curvature.
        x: Its value, which the kernel moves; `before` is room for the last one.
    """

    starts: Array
    atoms: Array
    terms: Array
    x: Array
    before: Array


class Fit(NamedTuple):
    """With each filter and each picture flat.

    Attributes:
        pixels: For each place, those that a filter covers there. Pixel 0 is beyond the edge.
        residuals: For each sample, the target less the fit; `before` is room for the last ones.
    """

    pixels: Array
    filters: Array
    residuals: Array
    before: Array


@entry_point
def descend(chosen: Any, fit: Any, errors: Any, budgets: Any, first: int, last: int) -> None:
    """`errors` holds each sample's goal for its slopes, and gets what its budget of sweeps left."""
    entries, data = spans(chosen), spans(fit)
    for sample in range(first, last):
        start, stop, age = entries.starts[sample], entries.starts[sample + 1], 0
        residual, before = data.residuals[sample], data.before[sample]
        goal = errors[sample]
        while budgets[sample] > 0:
            budgets[sample] -= 1
            worst = turn = 0.0
            for count in range(2 * start, 2 * stop):
                k = count - start if count < start + stop else start + 2 * stop - 1 - count
                pull = _update(entries, data, residual, k)
                worst = max(worst, abs(pull))
                turn += pull * (entries.x[k] - entries.before[k])
            errors[sample] = worst
            if not worst > goal:
                break
            age = age + 1 if turn > 0 else 0
            momentum = max(age - 1, 0) / (age + 2) * (budgets[sample] > 0)
            _extrapolate(entries.x, entries.before, start, stop, momentum)
            _extrapolate(residual, before, 0, len(residual), momentum)


@compiled
def _update(entries: Any, data: Any, residual: Any, k: int) -> float:
    """Minimise in one entry. Returns its step times its curvature."""
    pixels, taps = data.pixels[entries.atoms[k, 1]], data.filters[entries.atoms[k, 0]]
    term = entries.terms[k]
    pull = -term[4]
    for j in range(len(taps)):
        pull += taps[j] * residual[pixels[j]]
    offset, threshold = entries.x[k] + pull / term[5] - term[3], term[2] / term[5]
    new = min(max(term[3] + (offset - min(max(offset, -threshold), threshold)), term[0]), term[1])
    step, entries.x[k] = new - entries.x[k], new
    if step != 0:
        for j in range(len(taps)):
            residual[pixels[j]] -= step * taps[j]
        residual[0] = 0.0
    return step * term[5]


@compiled
def _extrapolate(values: Any, before: Any, start: int, stop: int, momentum: float) -> None:
    for k in range(start, stop):
        values[k], before[k] = values[k] + momentum * (values[k] - before[k]), values[k]
