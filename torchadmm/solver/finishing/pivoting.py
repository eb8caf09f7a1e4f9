"""Finds each sample's exact active set by pivots, from a guess or from nothing."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import Array
from ...core.run import Run
from ...core.state import State
from ...linalg.products import matvec
from .forms import Form
from .staircase import LineSegments
from .tableau import Tableau

_ROUND = 4
"""Pivots between two reads from the device, after which finished samples leave."""
_PIVOTS_FOR_EACH = 10
"""The limit, for each entry that may move. Two are usual; only rounding makes them cycle."""
_WORTH_DROPPING = 0.8
"""Finished samples run along until the others are below this share."""
_GROUP_ENTRIES = 1e6
"""Guesses are taken in groups whose inverses have so many entries, and stay in a CPU's cache."""
_MOST_ENTRIES = 3e7
"""Of all inverses together. A sample that would need more is left to ADMM."""
_REPAIRS = 3
"""In float64, a sample that is not exact yet starts again from its answer, up to so often."""
_ACCURACY, _LEAST_ACCURACY = 1e-3, 1e-14
"""A violation below this share of the tolerance, or below this, is none."""


def pivoted(kind: type[Form], run: Run, state: State, near: bool, tol: float) -> State:
    """The solution, starting from the state's active set if that is `near`.

    A sample that has none, or needs too many free entries, ends at some other point.
    """
    form, accuracy = kind(run, state), accuracy_for(tol)
    G, c, segments = form.matrix(), form.c_at_origin(), form.stairs.segments(form.c)
    guess = form.guessed_offsets() if near else None
    offsets = minimise(G, c, segments, guess, accuracy, torch.float32)
    # A search in float32 is several times faster, but may miss a slight violation. And rounding
    # builds up in an inverse that is updated often; a start from a guess computes it anew.
    for _ in range(_REPAIRS if state.x.dtype == torch.float64 else 0):
        gradient = c - matvec(G, offsets)
        error = gradient - form.stairs.nearest_slope(form.z_at(offsets, segments), gradient)
        terms = matvec(G.abs(), offsets.abs()) + c.abs()
        (rest,) = (error.abs() > accuracy * terms).any(1).nonzero(as_tuple=True)
        if not len(rest):
            break
        offsets[rest] = minimise(*_part(G, c, segments, rest), offsets[rest], accuracy, c.dtype)
    return form.state(form.z_at(offsets, segments))


def accuracy_for(tol: float) -> float:
    return max(_ACCURACY * tol, _LEAST_ACCURACY)


def _part(
    G: Tensor, c: Tensor, segments: LineSegments, rows: Tensor
) -> tuple[Tensor, Tensor, LineSegments]:
    return G if G.ndim == 2 else G[rows], c[rows], segments.of(rows)


def minimise(
    G: Tensor,
    c: Tensor,
    segments: LineSegments,
    guess: Tensor | None,
    accuracy: float,
    dtype: torch.dtype,
) -> Tensor:
    """The solution's offsets, from guessed ones or from zero. `dtype` is that of the search."""
    offsets = torch.zeros_like(c)
    with torch.inference_mode():  # Much of a pivot's time is the overhead of its calls.
        if guess is None:
            _pivot(Tableau(G, c, segments, dtype), offsets, accuracy)
            return offsets
        inside, beyond = segments.locate(guess)
        sizes = inside.flatten(1).sum(1, dtype=torch.int32).cpu().numpy()
        for index in _groups(sizes, c.is_cpu):
            rows = torch.from_numpy(index).to(c.device)
            tableau, found = Tableau(*_part(G, c, segments, rows), dtype), offsets[rows]
            turned = None if beyond is None else beyond[rows]
            tableau.start_from(guess[rows], inside[rows], turned, sizes[index])
            _pivot(tableau, found, accuracy)
            offsets[rows] = found
    return offsets


def _groups(sizes: Array, on_cpu: bool) -> Iterator[Array]:
    """Samples with about as many free entries, since each gets the slots of the largest."""
    order, most = np.argsort(sizes, kind="stable"), _GROUP_ENTRIES if on_cpu else _MOST_ENTRIES / 2
    while len(order):
        count = max(int((np.arange(1, len(order) + 1) * sizes[order] ** 2 <= most).sum()), 1)
        yield order[:count]
        order = order[count:]


def _pivot(tableau: Tableau, offsets: Tensor, accuracy: float) -> None:
    # A right guess needs one pivot to settle, and one to find nothing violated.
    count, pivots = 0, 2 if tableau.has_guess else _ROUND
    tableau.widen(pivots)
    while True:
        for _ in range(pivots):
            tableau.pivot(accuracy)
        (running, used), count, pivots = tableau.census(), count + pivots, _ROUND
        moving = tableau.size if tableau.segments.bounded else used.max() + _ROUND
        fits = used**2 * running.sum() <= _MOST_ENTRIES
        staying = running & fits & (count < _PIVOTS_FOR_EACH * moving)
        if staying.mean() < _WORTH_DROPPING or (staying != running).any():
            tableau.write(offsets, np.flatnonzero(~staying))
            if not staying.any():
                return
            tableau.keep(np.flatnonzero(staying))
            used = used[staying]
        tableau.widen(int(used.max()) + pivots)
