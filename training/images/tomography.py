"""The inverse problem of parallel-beam tomography."""

import argparse

import torch
from torch import Tensor

from torchadmm import operators as op

from ..files.reading import read_grid, single
from ..runs.console import say
from .noise_model import ray_weights
from .sinograms import axis_of, check_sweep, filled, is_concentric, stripes
from .tasks import Instrument, Task

_TURN = 6.3
"""In radians, rounded up. A scan over so few degrees would show no section."""
_AIR = 0.1
"""An outer detector that sees more than this share of the longest path has the object in view."""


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
        rays = filled(rays.reshape(-1, rows, detectors).double().nanmean(0))
        _refuse_counts(rays, name)
        faulty = stripes(rays)
        even = filled(rays.masked_fill(faulty, torch.nan))
        is_cut = bool(even[:, [0, -1]].quantile(0.9) > _AIR * even.max() + 3 * _noise(even))
        if not is_cut:
            check_sweep(even, angles.double(), name)
        centre = axis_of(even, angles.double(), is_cut) if axis is None else axis
        faulty &= ~is_concentric(rays, detectors // 2 if centre is None else centre)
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
        if is_even or (weights := ray_weights(filled(y))) is None:
            return Task(A, y, assumed, middle.apply)
        assumed += "; rays that are weakened more are noisier, and count less"
        return Task(op.Diagonal(weights) @ A, weights * y, assumed, middle.apply)

    return Instrument(2, task)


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
