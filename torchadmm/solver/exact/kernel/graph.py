"""The subdifferential of a convex piecewise-linear function of each entry, and of its conjugate."""

import math
from typing import NamedTuple

from ...._support.tensors import Array
from .runtime import compiled

_ON_CORNER = 1e-6
"""A guess this close to a corner, beside its largest entry, is on it: it may have been rounded."""


class Graph(NamedTuple):
    """Entry j has `slopes[i, j]` up to `corners[i, j]`, and `slopes[3, j]` beyond the third.

    A bound is a corner with an infinite slope on its far side.
    """

    corners: Array
    slopes: Array


@compiled
def describe(graph: Graph, j: int, pieces: Array, entry: int, conjugate: bool) -> None:
    """From a column of lower, upper, weight, kink and slope. The conjugate swaps the axes."""
    corners, slopes = graph
    lower, upper, weight = pieces[0, entry], pieces[1, entry], pieces[2, entry]
    kink = min(max(pieces[3, entry], lower), upper)
    left, right = pieces[4, entry] - weight, pieces[4, entry] + weight
    if conjugate:
        corners[0, j], corners[1, j], corners[2, j] = left, right, math.inf
        slopes[0, j], slopes[1, j], slopes[2, j], slopes[3, j] = lower, kink, upper, upper
    else:
        corners[0, j], corners[1, j], corners[2, j] = lower, kink, upper
        slopes[0, j], slopes[1, j], slopes[2, j], slopes[3, j] = -math.inf, left, right, math.inf


@compiled
def slopes_at(graph: Graph, j: int, z: float) -> tuple[float, float]:
    """Just below z, and just above."""
    below = above = graph.slopes[0, j]
    for i in range(3):
        corner, slope = graph.corners[i, j], graph.slopes[i + 1, j]
        below = slope if z > corner else below
        above = slope if z >= corner else above
    return below, above


@compiled
def segment(graph: Graph, j: int, slope: float) -> tuple[float, float]:
    """The interval on which the function has this slope."""
    low, high = -math.inf, math.inf
    for i in range(3):
        low = graph.corners[i, j] if graph.slopes[i, j] < slope else low
        high = graph.corners[2 - i, j] if graph.slopes[3 - i, j] > slope else high
    return low, high


@compiled
def tidy_guess(graph: Graph, z: Array, units: Array) -> int:
    """Move it into the domain and onto near corners. Returns how many entries are on none."""
    largest, inside = 0.0, 0
    for j in range(len(z)):
        largest = max(largest, abs(z[j]) / units[j])
    for j in range(len(z)):
        for i in range(3):
            corner = graph.corners[i, j]
            too_low = z[j] < corner and graph.slopes[i, j] == -math.inf
            too_high = z[j] > corner and graph.slopes[i + 1, j] == math.inf
            if too_low or too_high or abs(z[j] - corner) <= _ON_CORNER * largest * units[j]:
                z[j] = corner
        below, above = slopes_at(graph, j, z[j])
        inside += below == above
    return inside
