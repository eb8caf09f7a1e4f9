"""The pivots that minimise ½zᵀGz − cᵀz plus a staircase, for a batch.

Each segment of each entry is a variable between 0 and its length. A pivot moves the most violated
one and keeps the free ones optimal, until it is optimal too or some variable reaches an end. That
is the method of Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs", 1983. The free variables' matrix stays invertible even if G is singular. Its
inverse is updated in place of their factors: that takes a few batched kernels, but is less stable.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._support.parts import members
from ..._support.tensors import Array
from ...linalg.products import matvec
from .staircase import LineSegments

_DEPENDENT = 1e-9
"""A column counts as dependent on the free ones if the squared sine of its angle to them is less.

A smaller pivot would leave the inverse too few digits.
"""
_TINY = 1e-150
"""In place of a distance of zero, so that the ratio test can divide by it."""
_SIZE_CLASSES, _LEAST_CLASS = 4, 50
"""Guesses are inverted in so many parts, each no wider than it must be, of so many samples."""
_SLOTS = {"variable": 0, "entry": 0, "sign": 0, "free": 0, "distance": _TINY, "residual": 0}
"""What has a value for each slot, and that of an empty one."""


class Tableau:
    """A variable is held at an end of its segment, or else has one of its sample's slots.

    Args:
        G: Semidefinite and in float64, as all data is; one matrix, or one for each row of c.
        dtype: The precision in which the most violated variable is sought.

    Attributes:
        places: Where each sample stands in the batch that the tableau began with.
        unit: One over the length of each column.
        gain: Samples × segments × entries: how fast the objective falls as a variable leaves the
            end that it was last held at, while all slots are at zero.
        side: Likewise, the direction in which its entry then moves.
        variable: For each slot: the index in the flattened segments and entries.
        entry: For each slot: the index in z.
        sign: For each slot: its `side`, or 0 if it is empty.
        distance: For each slot: from the end that it has left.
        free: For each slot: 1 if it is part of `inverse`. An entering variable is not yet.
        inverse: Of G on the free slots, times their signs.
        pending: Whether the `entering` variable was stopped by another, and goes on.
        settling: Whether the free slots, which came from a guess, are not optimal yet.
        residual: For each slot: by how much.
    """

    def __init__(self, G: Tensor, c: Tensor, segments: LineSegments, dtype: torch.dtype) -> None:
        (count, self.size), self.segments = c.shape, segments
        self.matrices = G.contiguous(), G.reshape(-1, self.size).to(dtype)
        self.places = torch.arange(count, device=c.device)[:, None]
        self.side, self.has_guess = segments.direction, False
        self.gain = torch.addcmul(-segments.cost, self.side, c[:, None])
        diagonal = G.diagonal(dim1=-2, dim2=-1).reshape(-1, 1, self.size)
        self.unit = diagonal.where(diagonal > 0, 1).rsqrt().to(dtype)
        self._round_off()
        self.variable = self.entry = self.places.new_zeros(count, 0)
        self.sign = self.distance = self.free = self.residual = c.new_zeros(count, 0)
        self.inverse = c.new_zeros(count, 0, 0)
        self.entering = self.slot = torch.zeros_like(self.places)
        self.running = torch.ones_like(self.places, dtype=torch.bool)
        self.pending = self.settling = ~self.running

    def start_from(
        self, offset: Tensor, inside: Tensor, beyond: Tensor | None, sizes: Array
    ) -> None:
        """From a point as `LineSegments.locate` finds it. It leaves room for two pivots.

        `sizes` counts the segments that each sample is inside, and the samples are sorted by it.
        If a sample's columns are dependent, none gets free.
        """
        if beyond is not None:
            self._turn(beyond, matvec(self.matrices[0], self.segments.spanned(beyond)))
        self.widen(int(sizes[-1]) + 2)
        slots = torch.arange(self.sign.shape[1], device=offset.device)
        used = slots < torch.from_numpy(sizes[:, None]).to(offset.device)
        self.variable = self.variable.masked_scatter(used, inside.flatten(1).nonzero()[:, 1])
        self.entry, self.free = self.variable % self.size, used.to(offset.dtype)
        self.sign = _at(self.side, self.variable) * self.free
        distance = self.sign * offset.gather(1, self.entry) - _at(
            self.segments.start, self.variable
        )
        self.distance, self.residual = distance.where(used, 0), _at(self.gain, self.variable)
        self.settling, self.has_guess, rows = self.running.clone(), True, self._rows(self.entry)
        parts = min(_SIZE_CLASSES, len(sizes) // _LEAST_CLASS) if offset.is_cpu else 1
        for index in np.array_split(np.arange(len(sizes)), max(parts, 1)):
            self._invert(rows, slice(index[0], index[-1] + 1), slice(sizes[index[-1]]))
        self.free, self.sign = self.free * self.settling, self.sign * self.settling
        self.distance = self.distance.where(self.free > 0, _TINY)
        self.residual = self.residual.where(self.free > 0, 0)

    def _invert(self, rows: Tensor, *part: slice) -> None:
        """For some samples, on their first slots."""
        sign, free = self.sign[part], self.free[part]
        matrix = self.matrices[0].take(
            self.entry[part][:, None] + self.size * rows[part][..., None]
        )
        diagonal = matrix.mul_(sign[..., None]).mul_(sign[:, None]).diagonal(dim1=1, dim2=2)
        diagonal += 1 - free
        factor, failed = torch.linalg.cholesky_ex(matrix)
        apart = factor.diagonal(dim1=1, dim2=2).square() > _DEPENDENT * diagonal
        sound = self.settling[part[0]] = apart.all(1, True) & (failed[:, None] == 0)
        root = torch.linalg.solve_triangular(factor, torch.diag_embed(free * sound), upper=False)
        self.inverse[(*part, part[1])] = root.nan_to_num_(0, 0, 0).mT @ root
        self.residual[part] -= matvec(matrix, self.distance[part])

    def pivot(self, accuracy: float) -> None:
        """A violation below this share of the variable's `gain` is none."""
        entering = self.entering = self.entering.where(self.pending, self._most_violated())
        slot = self.slot = self.slot.where(self.pending, _argmax(self.sign == 0))
        side, entry = _at(self.side, entering), entering % self.size
        self.variable.scatter_(1, slot, entering)
        self.entry.scatter_(1, slot, entry)
        column = self.matrices[0].take(self.entry.add(self._rows(entry), alpha=self.size))
        column.mul_(self.sign.scatter_(1, slot, side)).mul_(side)
        gain = _at(self.gain, entering)
        violation = gain - (column * self.distance).sum(1, True)
        enters = self.running & (self.pending | (violation > accuracy * gain.abs()))
        if self.has_guess:
            enters, column = enters & ~self.settling, (-self.residual).where(self.settling, column)
        direction = torch.bmm(column[:, None], self.inverse)[:, 0].mul_(self.free).neg_()
        direction.scatter_(1, slot, enters.to(direction.dtype))
        curvature = (column * direction).sum(1, True)
        curvature = curvature.where(curvature > _DEPENDENT * column.gather(1, slot), 0)
        # Steps are compared by their reciprocals, which are finite.
        full_rate = curvature / violation.abs()
        full_rate = full_rate.masked_fill_(self.settling, 1) if self.has_guess else full_rate
        self._step(direction, full_rate, curvature, enters)

    def _most_violated(self) -> Tensor:
        G = self.matrices[1]
        weights = (self.sign * self.distance).to(G.dtype)
        image = functional.embedding_bag(
            self._rows(self.entry), G, mode="sum", per_sample_weights=weights
        )
        gains = self.rough_gain.addcmul(self.rough_side, image[:, None], value=-1)
        return _argmax(gains.flatten(1))

    def _step(
        self, direction: Tensor, full_rate: Tensor, curvature: Tensor, enters: Tensor
    ) -> None:
        """To the first end of a segment, or else the full step; and one update of the inverse."""
        rates, bounded = direction.div(self.distance).neg_(), self.segments.bounded
        if bounded:
            room = _at(self.segments.length, self.variable) - self.distance
            rates = rates.maximum(direction / room.clamp_(min=_TINY))
        first = _argmax(rates)
        rate = rates.gather(1, first)
        largest = rate.maximum(full_rate)
        moves = self.running = (enters | self.settling) & (largest > 0)
        blocked, step = moves & (rate > full_rate), largest.reciprocal().where(moves, 0)
        self.distance.addcmul_(direction, step).clamp_(min=_TINY)
        if bounded:
            self._arrive(first, blocked & (direction.gather(1, first) > 0))
        row = self.inverse.gather(1, first[:, :, None].expand(-1, 1, rates.shape[1]))[:, 0]
        joins, leaves = enters & (moves ^ blocked), blocked & (first != self.slot)
        pivot = curvature.where(joins, -row.gather(1, first)).where(joins | leaves, math.inf)
        vector = direction.where(joins, row)
        self.inverse.addcmul_((vector / pivot)[:, :, None], vector[:, None])
        self.free.scatter_(1, self.slot, joins.to(rate.dtype))
        self.free.scatter_(1, first, self.free.gather(1, first) * ~blocked)
        self.pending, self.settling = enters & leaves, self.settling & blocked
        # The slot that was taken for an entering variable is given back unless that has moved.
        used = self.free.scatter(1, self.slot, (joins | self.pending).to(rate.dtype))
        self.sign.mul_(used)
        self.distance.mul_(used).clamp_(min=_TINY)
        if self.has_guess:
            self.residual.mul_(1 - step).mul_(self.free)

    def _arrive(self, slot: Tensor, arrives: Tensor) -> None:
        """Where this slot has reached the far end of its segment."""
        move = (self.sign * self.distance).gather(1, slot) * arrives
        rows = self._rows(self.entry.gather(1, slot))[:, 0]
        chosen = torch.zeros_like(self.gain, dtype=torch.bool)
        chosen.flatten(1).scatter_(1, self.variable.gather(1, slot), arrives)
        self._turn(chosen, self.matrices[0].reshape(-1, self.size)[rows] * move)

    def _turn(self, variables: Tensor, image: Tensor) -> None:
        """Hold these at the other end of their segments, which adds `image` to Gz."""
        flip = 1 - 2 * variables.to(image.dtype)
        self.gain = self.gain.addcmul(self.side, image[:, None], value=-1) * flip
        self.side = self.side * flip
        self._round_off()

    def _round_off(self) -> None:
        """The search needs no float64, and compares entries in the units of their columns."""
        self.rough_gain = self.gain.to(self.unit.dtype, copy=True).mul_(self.unit)
        self.rough_side = self.side.to(self.unit.dtype) * self.unit

    def _rows(self, entries: Tensor) -> Tensor:
        return entries if self.matrices[0].ndim == 2 else entries.add(self.places, alpha=self.size)

    def census(self) -> tuple[Array, Array]:
        """Whether each sample is running, and how many slots it uses. That is one read."""
        facts = torch.cat([self.running, self.settling, self.sign.abs().sum(1, True)], 1)
        running, settling, used = facts.cpu().numpy().T
        self.has_guess = bool(settling.any())
        return running > 0, used.astype(int)

    def keep(self, index: Array) -> None:
        """Drop all other samples."""
        rows, count = torch.from_numpy(index).to(self.places.device), len(self.places)

        def kept(value: Any) -> Any:
            own = isinstance(value, Tensor) and len(value) == count
            return value.index_select(0, rows) if own else value

        vars(self).update({name: kept(value) for name, value in members(self)})
        self.segments = self.segments.of(rows)

    def widen(self, slots: int) -> None:
        """To at least so many."""
        if (more := slots - self.sign.shape[1]) > 0:
            for name, empty in _SLOTS.items():
                setattr(self, name, functional.pad(getattr(self, name), (0, more), value=empty))
            self.inverse = functional.pad(self.inverse, (0, more, 0, more))

    def write(self, offsets: Tensor, index: Array) -> None:
        """Add where these samples stand, from the origin, to their rows among all samples."""
        rows = torch.from_numpy(index).to(offsets.device)
        places, moves = self.places[rows], (self.sign * self.distance)[rows]
        moves = moves.where(moves.abs() > _TINY, 0)
        offsets.put_(self.entry[rows].add(places, alpha=self.size), moves, accumulate=True)
        if self.segments.bounded:
            turned = self.segments.spanned(self.side != self.segments.direction)
            offsets.index_add_(0, places[:, 0], turned.expand(len(self.places), -1)[rows])


def _at(values: Tensor, variables: Tensor) -> Tensor:
    return values.take(variables) if len(values) == 1 else values.flatten(1).gather(1, variables)


def _argmax(values: Tensor) -> Tensor:
    """Of each row, as a column. On a CPU, NumPy's is vectorised and torch's is not."""
    if values.is_cpu:
        return torch.from_numpy(values.numpy().argmax(1, keepdims=True))
    return (values.byte() if values.dtype == torch.bool else values).argmax(1, True)
