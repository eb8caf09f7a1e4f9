"""Parallel-beam tomography, with the geometry and the faults that a sinogram shows."""

import argparse
import math

import torch
from torch import Tensor
from torch.nn import functional

from torchadmm import operators as op

from ..files.reading import read_grid, single
from ..runs.console import say
from .noise_model import ray_weights
from .tasks import Instrument, Task

_TURN = 6.3
"""In radians, rounded up. A scan over so few degrees would show no section."""
_AIR = 0.1
"""An outer detector that sees more than this share of the longest path has the object in view."""
_LEAST_SHIFT = 0.3
"""In detectors. An axis that seems closer to the middle than this is taken to be on it."""
_STRIPE = 3.5
"""A faulty detector departs from its neighbours by so many times what those around it do."""


def with_angles(options: argparse.Namespace) -> Instrument:
    source, axis, shape = options.angles, options.axis, options.shape
    angles = single(read_grid(source, "--angles")).squeeze()
    if angles.ndim != 1 or angles.is_complex():
        raise ValueError(
            f"--angles: {source} must hold a list of real numbers; got shape {tuple(angles.shape)}"
        )
    if 0 < (sweep := float(angles.max() - angles.min())) < _TURN:
        say(f"assumed: the angles are radians, since they span only {sweep:.3g}")
        angles = angles.rad2deg()

    def task(y: Tensor, name: str) -> Task:
        rows, detectors = y.shape[-2:]
        if rows != len(angles):
            raise ValueError(
                f"measurements: {name} must have a row for each of the {len(angles)} angles, but "
                f"has {rows}" + f". Give {name}:transpose" * (detectors == len(angles))
            )
        if axis is not None and not 0 <= axis <= detectors - 1:
            raise ValueError(f"--axis must be a detector, from 0 to {detectors - 1}; got {axis:g}")
        rays = y.abs() if y.is_complex() else y
        rays = _filled(rays.reshape(-1, rows, detectors).double().nanmean(0))
        _refuse_counts(rays, name)
        faulty = _faulty(rays)
        rays = _filled(rays.masked_fill(faulty, torch.nan))
        is_cut = bool(rays[:, [0, -1]].quantile(0.9) > _AIR * rays.max() + 3 * _noise(rays))
        centre = _axis(rays, angles.double(), is_cut) if axis is None else axis
        wanted = tuple(shape or (detectors,) * 2)
        whole = tuple(max(n, 2 * detectors) for n in wanted) if is_cut and not shape else wanted
        A = op.Radon(angles, whole, detectors, centre)
        assumed = f"parallel rays, with the axis on detector {A.axis:.5g}, counted from 0"
        assumed += ", of an object that is wider than the detector" * (whole != wanted)
        if faulty.any():
            assumed += f"; detectors {faulty.nonzero()[:, 0].tolist()} are faulty, and left out"
        middle = op.Crop(
            whole, wanted, tuple(n // 2 - m // 2 for n, m in zip(whole, wanted, strict=True))
        )
        y = y.masked_fill(faulty, torch.nan)
        is_even = y.is_complex() or options.noise is not None
        if is_even or (weights := ray_weights(_filled(y))) is None:
            return Task(A, y, assumed, middle.apply)
        assumed += "; rays that are weakened more are noisier, and count less"
        return Task(op.Diagonal(weights) @ A, weights * y, assumed, middle.apply)

    return Instrument(2, task)


def _filled(rays: Tensor) -> Tensor:
    """With the mean of its neighbours along the detector in place of each NaN."""
    for _ in range(rays.shape[-1]):
        if not rays.isnan().any():
            break
        around = functional.pad(rays, (1, 1), value=torch.nan).unfold(-1, 3, 1).nanmean(-1)
        rays = torch.where(rays.isnan(), around, rays)
    return rays.nan_to_num(0, 0, 0)


def _noise(rays: Tensor) -> float:
    return float(rays.diff(2).abs().median()) / 1.65 if rays.shape[-1] > 2 else 0.0


def _refuse_counts(rays: Tensor, name: str) -> None:
    """Counts are highest where the rays pass through air, and line integrals are lowest there."""
    ends, top = rays[:, [0, -1]].median(), rays.flatten().quantile(0.98)
    if rays.min() >= 0 and top - ends < 0.15 * (top - rays.min()) and ends > rays.mean():
        raise ValueError(
            f"measurements: {name} is brightest at its edges, as transmitted counts are. Give the "
            f"line integrals −log(counts / air), where air is about {float(ends):.4g} here."
        )


def _faulty(rays: Tensor) -> Tensor:
    """The detectors that stand out from both neighbours, as no turning object makes one do."""
    if rays.shape[-1] < 16:
        return torch.zeros(rays.shape[-1], dtype=torch.bool)
    middles = functional.pad(rays[None], (2, 2), "replicate")[0].unfold(-1, 5, 1).median(-1).values
    departures = (rays - middles).square().mean(0).sqrt()
    around = functional.pad(departures[None], (7, 7), "reflect")[0].unfold(0, 15, 1)
    return departures > _STRIPE * around.quantile(0.7, -1) + 0.01 * rays.abs().max()


def _axis(rays: Tensor, angles: Tensor, is_cut: bool) -> float | None:
    """None for the middle detector, unless the rays plainly say otherwise."""
    found = _by_opposite_views(rays, angles) if is_cut else _by_centres_of_mass(rays, angles)
    if found is None or not 0 <= found[0] <= rays.shape[-1] - 1:
        return None
    axis, error = found
    return axis if abs(axis - rays.shape[-1] // 2) > max(_LEAST_SHIFT, 3 * error) else None


def _by_centres_of_mass(rays: Tensor, angles: Tensor) -> tuple[float, float] | None:
    """That of an object in full view circles the axis. Also gives the standard error."""
    rays, turns = rays - rays[:, [0, -1]].median(), angles.deg2rad()
    if len(angles) < 6 or not (rays.sum(1) > 0).all():
        return None
    centres = rays @ torch.arange(rays.shape[-1]).double() / rays.sum(1)
    circle = torch.stack([torch.ones_like(turns), turns.cos(), turns.sin()], 1)
    inverse = torch.linalg.pinv(circle)
    misfit = (circle @ (inverse @ centres) - centres).norm() / math.sqrt(len(angles) - 3)
    return float(inverse[0] @ centres), float(misfit * inverse[0].norm())


def _by_opposite_views(rays: Tensor, angles: Tensor) -> tuple[float, float] | None:
    """Views half a turn apart are mirror images about the axis, which is found to half a step."""
    gaps = ((angles[:, None] - angles) % 360 - 180).abs()
    first, second = (gaps < 1.5).nonzero().unbind(1)
    if not len(first):
        return None
    count, views, mirrored = rays.shape[-1], rays[first], rays[second].flip(1)
    shifts = range(-count // 2, count // 2)
    errors = [
        (
            views[:, max(s, 0) : count + min(s, 0)] - mirrored[:, max(-s, 0) : count - max(s, 0)]
        ).var()
        for s in shifts
    ]
    return (count - 1 + shifts[int(torch.stack(errors).argmin())]) / 2, 0.2
