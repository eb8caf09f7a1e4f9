"""What a sinogram, of shape (angles, detectors), shows of its geometry and its faulty detectors."""

import math

import torch
from torch import Tensor
from torch.nn import functional

_LEAST_SHIFT = 0.3
"""In detectors. An axis that seems closer to the middle than this is taken to be on it."""
_STRIPE = 3.5
"""A faulty detector departs from its neighbours by so many times what those around it do."""
_MOST_STUCK, _FEWEST_ANGLES = 0.2, 8
"""Constant detectors are sound if they are a larger share, as without noise, or by chance."""
_MIRRORED = 0.3
"""A ring about the axis departs at least by this share as much on its other side."""
_BETTER = 5.0
"""Another sweep is the right one if the centres of mass miss it by so many times less."""


def filled(rays: Tensor) -> Tensor:
    """With the mean of its neighbours along the detector in place of each NaN."""
    for _ in range(rays.shape[-1]):
        if not rays.isnan().any():
            break
        around = functional.pad(rays, (1, 1), value=torch.nan).unfold(-1, 3, 1).nanmean(-1)
        rays = torch.where(rays.isnan(), around, rays)
    return rays.nan_to_num(0, 0, 0)


def stripes(rays: Tensor) -> Tensor:
    """The detectors that are stuck, or stand out from both neighbours."""
    if rays.shape[-1] < 16:
        return torch.zeros(rays.shape[-1], dtype=torch.bool)
    stuck = _is_stuck(rays)
    rays = filled(rays.masked_fill(stuck, torch.nan))
    departures = _departures(rays)
    around = functional.pad(departures[None], (7, 7), "reflect")[0].unfold(0, 15, 1)
    return stuck | (departures > _STRIPE * around.quantile(0.7, -1) + 0.01 * rays.abs().max())


def is_concentric(rays: Tensor, axis: float) -> Tensor:
    """Whether a stripe there would be that of a tube, with its like beyond the axis."""
    departures, places = _departures(rays), torch.arange(rays.shape[-1])
    is_mirror = ((places[:, None] + places - 2 * axis).abs() <= 1) & (places[:, None] != places)
    return ((departures * is_mirror).amax(1) > _MIRRORED * departures) & ~_is_stuck(rays)


def _departures(rays: Tensor) -> Tensor:
    windows = functional.pad(rays[None], (2, 2), "replicate")[0].unfold(-1, 5, 1)
    return (rays - windows.median(-1).values).square().mean(0).sqrt()


def _is_stuck(rays: Tensor) -> Tensor:
    """With one value at all angles, unless that is the air's at either end."""
    is_constant = (rays == rays[0]).all(0) & (len(rays) >= _FEWEST_ANGLES)
    is_clear = is_constant & (rays[0] <= rays.min().relu())
    is_air = is_clear.cumprod(0) + is_clear.flip(0).cumprod(0).flip(0) > 0
    return is_constant & ~is_air & (is_constant.float().mean() < _MOST_STUCK)


def check_sweep(rays: Tensor, angles: Tensor, name: str) -> None:
    """A full turn that is given the angles of half a turn can still be fitted, by a wrong image."""
    given, doubled = (_circle(rays, factor * angles) for factor in (1, 2))
    if given and doubled and given[2] > max(_BETTER * doubled[2], _LEAST_SHIFT):
        raise ValueError(
            f"--angles: {name} turns about twice as far as they say. Check their step and range."
        )


def axis_of(rays: Tensor, angles: Tensor, is_cut: bool) -> float | None:
    """None for the middle detector, unless the rays plainly say otherwise."""
    found = _by_opposite_views(rays, angles) if is_cut else _circle(rays, angles)
    if found is None or not 0 <= found[0] <= rays.shape[-1] - 1:
        return None
    axis, error = found[:2]
    return axis if abs(axis - rays.shape[-1] // 2) > max(_LEAST_SHIFT, 3 * error) else None


def _circle(rays: Tensor, angles: Tensor) -> tuple[float, ...] | None:
    """The axis that the centre of mass circles, its standard error, and that of one centre."""
    rays, turns = rays - rays[:, [0, -1]].median(), angles.deg2rad()
    if len(angles) < 6 or not (rays.sum(1) > 0).all():
        return None
    centres = rays @ torch.arange(rays.shape[-1]).double() / rays.sum(1)
    circle = torch.stack([torch.ones_like(turns), turns.cos(), turns.sin()], 1)
    inverse = torch.linalg.pinv(circle)
    misfit = (circle @ (inverse @ centres) - centres).norm() / math.sqrt(len(angles) - 3)
    return float(inverse[0] @ centres), float(misfit * inverse[0].norm()), float(misfit)


def _by_opposite_views(rays: Tensor, angles: Tensor) -> tuple[float, float] | None:
    """Views half a turn apart are mirror images about the axis, which is found to half a step."""
    gaps = ((angles[:, None] - angles) % 360 - 180).abs()
    first, second = (gaps < 1.5).nonzero().unbind(1)
    if not len(first):
        return None
    count, views, mirrored = rays.shape[-1], rays[first], rays[second].flip(1)

    def mismatch(s: int) -> float:
        """Relative, since air matches air."""
        a, b = views[:, max(s, 0) : count + min(s, 0)], mirrored[:, max(-s, 0) : count - max(s, 0)]
        return float(((a - b).var() / (a.var() + b.var())).nan_to_num(1))

    reach = count - max(count // 8, 2)
    return (count - 1 + min(range(-reach, reach + 1), key=mismatch)) / 2, 0.2
