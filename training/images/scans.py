"""The inverse problems of Cartesian and non-Cartesian MRI."""

import argparse
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchadmm import operators as op
from torchadmm.linalg.krylov import fixed_cg
from torchadmm.operators.coils import espirit

from ..files.folders import read_stack
from ..files.reading import single
from .spectra import echo_of, in_fft_order, is_centred, looks_real
from .tasks import Instrument, Task
from .trajectories import Trajectory

_CALIBRATIONS, _RIDGE, _STEPS = (12, 24, 24), 0.02, 8
"""The frequencies along a side in each round of estimating maps, and the least squares between."""
_WRAPPED = 0.05
"""The share of the object in which a second set of maps must be found."""
_UNEVEN, _QUIETEST = 4.0, 0.05
"""The spread of the coils' noise powers that calls for whitening, and the least one believed."""
_KEPT = "; the measured samples are kept with their noise, unless you give --denoise"


def cartesian(
    options: argparse.Namespace, mask: Tensor | None, scans: Tensor, name: str
) -> Instrument:
    """`mask` is in the order of `fft2`. All of a file's `scans` tell its conventions."""
    maps, centred = _given_maps(options), options.is_fastmri
    centred = centred or is_centred(scans, name, options.centred_image)

    def ordered(y: Tensor) -> Tensor:
        y = in_fft_order(y.masked_fill(y.isnan(), 0), centred, options.centred_image)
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
        # The prior expects a slow phase. Coils' maps take up a fast one by themselves.
        echo = [0, 0] if is_real or options.coils else echo_of(y)
        y = y.roll([-k for k in echo], (-2, -1))
        measured = (y != 0).reshape(-1, *y.shape[-2:]).any(0)
        A = op.MaskedFourier(measured if y.any() else ~measured, real=is_real)
        assumed = f"a scan of {measured.float().mean():.0%} of the frequencies"
        if is_real:
            return Task(A, y, f"{assumed}, of a real image")
        if not options.coils:
            found = _of_one_coil(A, y, assumed, options)
            return found._replace(finish=lambda x: _modulated(found.finish(x), echo))
        radii = torch.fft.fftfreq(y.shape[-2])[:, None].hypot(torch.fft.fftfreq(y.shape[-1]))
        return _of_coils(A, y, radii * measured, maps, _cartesian_maps, assumed, options)

    return Instrument(2 + options.coils, task, is_fixed=False)


def non_cartesian(options: argparse.Namespace) -> Instrument:
    maps = _given_maps(options)
    sides = options.shape or (None if maps is None else list(maps.shape[-2:]))
    trajectory = Trajectory(options.trajectory, sides)
    given = sides or trajectory.shape

    def task(y: Tensor, name: str) -> Task:
        known = ~trajectory.checked(y, name).isnan().reshape(-1, *trajectory.points.shape[:-1]).any(
            0
        )
        y = y.nan_to_num() * known
        shape = tuple(given or trajectory.field_of_view(y))
        assumed = f"an image of {shape[0]} × {shape[1]} pixels" + " (see --shape)" * (not given)
        # Evenly weighted, the crowded low frequencies would slow the x-step down.
        density = trajectory.density(shape)
        weights = op.Diagonal(density.sqrt() * known)
        A, y = weights @ op.NonuniformFourier(trajectory.points, shape), weights(y)
        if options.coils:
            radii, estimate = (
                trajectory.points.norm(dim=-1),
                functools.partial(_non_cartesian_maps, A),
            )
            found = _of_coils(A, y, radii * known, maps, estimate, assumed, options)
        else:
            found = _of_one_coil(A, y, assumed, options)
        return found._replace(weight=float(density.mean().sqrt()))

    return Instrument(trajectory.points.ndim - 1 + options.coils, task, is_fixed=False)


def _of_one_coil(A: op.Operator, y: Tensor, assumed: str, options: argparse.Namespace) -> Task:
    if options.denoise:
        return Task(A, y, f"{assumed}, with a phase")
    return Task(A, y, f"{assumed}, with a phase{_KEPT}", functools.partial(_consistent, A, y))


def _modulated(x: Tensor, echo: list[int]) -> Tensor:
    return torch.fft.ifft2(torch.fft.fft2(x).roll(echo, (-2, -1))) if any(echo) else x


def _of_coils(
    A: op.Operator,
    y: Tensor,
    radii: Tensor,
    maps: Tensor | None,
    estimate: Callable[[Tensor], op.Operator],
    assumed: str,
    options: argparse.Namespace,
) -> Task:
    """`radii` has the frequency of each sample that is measured."""
    wanted = (y.shape[1], *(A.in_shape or ()))
    if maps is not None and maps.shape != wanted:
        raise ValueError(f"--maps must have shape {wanted}; got {tuple(maps.shape)}")
    whiten = _whitening(y[0], radii)
    y = _mixed(whiten, y)
    if maps is None:
        coils = estimate(y[0]) if y.any() else op.Coils(y.new_ones(wanted))
    else:
        coils = op.Coils(_mixed(whiten, maps[None])[0])

    def finish(x: Tensor) -> Tensor:
        images = coils(x) if options.denoise else _consistent(A, y, coils(x))
        size = torch.linalg.vector_norm(
            _mixed(whiten.inverse(), images), dim=1, dtype=torch.complex128
        )
        first = coils.H(images).reshape(len(size), -1, *size.shape[1:])[:, 0]
        return torch.polar(size.float(), first.angle())

    assumed += f", by {y.shape[1]} coils" + " whose maps are estimated" * (not options.maps)
    return Task(A @ coils, y, assumed + _KEPT * (not options.denoise), finish)


def _whitening(y: Tensor, radii: Tensor) -> Tensor:
    """The mixing of the coils that makes their noise equal and independent, if it is not nearly so.

    The highest frequencies stand in for a scan of the noise alone.
    """
    outer = y[:, radii >= radii[radii > 0].quantile(0.75)] if radii.any() else y[:, radii > 0]
    outer = outer.to(torch.complex128)
    powers, basis = torch.linalg.eigh(outer @ outer.mH)
    if outer.shape[1] < 20 * len(y) or not powers[-1] > _UNEVEN * powers[0]:
        return torch.eye(len(y), dtype=y.dtype)
    gains = (powers / powers.mean()).clamp(min=_QUIETEST).rsqrt()
    return (basis * gains @ basis.mH).to(y.dtype)


def _mixed(matrix: Tensor, scans: Tensor) -> Tensor:
    return (matrix @ scans.flatten(2).to(matrix.dtype)).reshape(scans.shape)


def _consistent(A: op.Operator, y: Tensor, images: Tensor) -> Tensor:
    """Data consistency: put the measured samples back, so the network only fills the gaps."""
    return images + A.H(y - A(images))


def _cartesian_maps(y: Tensor) -> op.Operator:
    """From around the echo. Where an object wraps around the frame, two images share each pixel."""
    y = y.roll(tuple(-k for k in echo_of(y)), (-2, -1))
    maps = espirit(y, _CALIBRATIONS[-1], 2)
    covered = maps.any(0).sum((1, 2))
    if len(covered) < 2 or covered[1] < _WRAPPED * covered[0]:
        return op.Coils(maps[:, 0])
    maps = espirit(y, _CALIBRATIONS[-1], 2, parts=3)  # Two sets need more shifts of the kernel.
    both = op.Weighting(torch.ones(2, 1, 1), y.shape[-2:]).H
    return both @ op.Weighting(maps, maps.shape[1:])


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
