"""The inverse problems of Cartesian and non-Cartesian MRI."""

import argparse
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchadmm import operators as op
from torchadmm.linalg.krylov import fixed_cg

from ..files.folders import read_stack
from ..files.reading import single
from .spectra import in_fft_order, is_centred, looks_real
from .tasks import Instrument, Task
from .trajectories import Trajectory

_CALIBRATIONS, _RIDGE, _STEPS = (12, 24, 24), 0.02, 8
"""The frequencies along a side in each round of estimating maps, and the least squares between."""
_KEPT = "; the measured samples are kept with their noise, unless you give --denoise"


def cartesian(
    options: argparse.Namespace, mask: Tensor | None, scans: Tensor, name: str
) -> Instrument:
    """`mask` is in the order of `fft2`. All of a file's `scans` tell its conventions."""
    maps, centred = _given_maps(options), options.is_fastmri
    centred = centred or is_centred(scans, name, options.centred_image)

    def ordered(y: Tensor) -> Tensor:
        y = in_fft_order(y, centred, options.centred_image)
        if mask is not None and mask.shape != y.shape[-2:]:
            raise ValueError(
                f"measurements: {name} has shape {tuple(scans.shape)}, but must end in the mask's "
                f"{tuple(mask.shape)}"
            )
        return y if mask is None else torch.where(mask != 0, y, 0)

    is_real = not (options.coils or options.complex) and looks_real(ordered(scans))

    def task(y: Tensor, name: str) -> Task:
        # A scanner pads with zeros what it has not measured, even within a mask.
        y = ordered(y)
        measured = (y != 0).reshape(-1, *y.shape[-2:]).any(0)
        A = op.MaskedFourier(measured if y.any() else ~measured, real=is_real)
        assumed = f"a scan of {measured.float().mean():.0%} of the frequencies"
        if is_real:
            return Task(A, y, f"{assumed}, of a real image")
        if not options.coils:
            return _of_one_coil(A, y, assumed, options)
        return _of_coils(A, _coils(maps, A, y, op.Coils.from_scan), y, assumed, options)

    return Instrument(2 + options.coils, task, is_fixed=False)


def non_cartesian(options: argparse.Namespace) -> Instrument:
    maps = _given_maps(options)
    known = options.shape or (None if maps is None else list(maps.shape[-2:]))
    trajectory = Trajectory(options.trajectory, known)
    given = known or trajectory.shape

    def task(y: Tensor, name: str) -> Task:
        y = trajectory.checked(y, name)
        shape = tuple(given or trajectory.field_of_view(y))
        assumed = f"an image of {shape[0]} × {shape[1]} pixels" + " (see --shape)" * (not given)
        # Evenly weighted, the crowded low frequencies would slow the x-step down.
        density = trajectory.density(shape)
        weights = op.Diagonal(density.sqrt())
        A, y = weights @ op.NonuniformFourier(trajectory.points, shape), weights(y)
        if options.coils:
            coils = _coils(maps, A, y, functools.partial(_non_cartesian_maps, A))
            found = _of_coils(A, coils, y, assumed, options)
        else:
            found = _of_one_coil(A, y, assumed, options)
        return found._replace(weight=float(density.mean().sqrt()))

    return Instrument(trajectory.points.ndim - 1 + options.coils, task, is_fixed=False)


def _of_one_coil(A: op.Operator, y: Tensor, assumed: str, options: argparse.Namespace) -> Task:
    if options.denoise:
        return Task(A, y, f"{assumed}, with a phase")
    return Task(A, y, f"{assumed}, with a phase{_KEPT}", functools.partial(_consistent, A, y))


def _of_coils(
    A: op.Operator, coils: op.Coils, y: Tensor, assumed: str, options: argparse.Namespace
) -> Task:
    def finish(x: Tensor) -> Tensor:
        images = coils(x) if options.denoise else _consistent(A, y, coils(x))
        size = torch.linalg.vector_norm(images, dim=-3, dtype=torch.complex128).float()
        return torch.polar(size, coils.H(images).angle())

    assumed += f", by {len(coils.maps)} coils" + " whose maps are estimated" * (not options.maps)
    return Task(A @ coils, y, assumed + _KEPT * (not options.denoise), finish)


def _consistent(A: op.Operator, y: Tensor, images: Tensor) -> Tensor:
    """Data consistency: put the measured samples back, so the network only fills the gaps."""
    return images + A.H(y - A(images))


def _non_cartesian_maps(A: op.Operator, y: Tensor) -> op.Coils:
    """Gridding leaves gaps near the centre too. Each round fills them with the last one's maps."""
    images = A.H(y)
    for side in _CALIBRATIONS[:-1]:
        coils = op.Coils.from_scan(torch.fft.fft2(images), side)
        gram = (A @ coils).gram_operator() + _RIDGE
        images = _consistent(A, y, coils(fixed_cg(gram.apply, coils.H(A.H(y)), None, _STEPS, 2)))
    return op.Coils.from_scan(torch.fft.fft2(images), _CALIBRATIONS[-1])


def _given_maps(options: argparse.Namespace) -> Tensor | None:
    if options.maps is None:
        return None
    return single(next(iter(read_stack(options.maps, "--maps", grey=False)[0].values())))


def _coils(
    maps: Tensor | None, A: op.Operator, y: Tensor, estimate: Callable[[Tensor], op.Coils]
) -> op.Coils:
    wanted = (y.shape[1], *(A.in_shape or ()))
    if maps is None:
        return estimate(y[0]) if y.any() else op.Coils(y.new_ones(wanted))
    if maps.shape != wanted:
        raise ValueError(f"--maps must have shape {wanted}; got {tuple(maps.shape)}")
    return op.Coils(maps)
