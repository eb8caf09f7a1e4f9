"""Applies a network to a capture: a camera's under the noise that it shows, and as light."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import torchadmm as ta
from torchadmm import operators as op
from torchadmm._support.tensors import is_number
from torchadmm.nn.images.grids import blurred, enlarged

from .blocks import has_blocks, local_mean, most_white_noise
from .noise_model import WHITE, Noise, noise_of

_DROWNED = 2.0
"""Noise over contrast, from which the prior is applied at half the resolution."""
_WEIGHT_RANGE = 30.0
_SPILT = 0.02
"""The share of the light that denoising may spill into a letterbox or a masked area."""
_FOUND = 0.6, 0.8
"""The shares of the estimated noise that the prior removes from texture, and from real noise."""
_ROUNDS, _SIGNIFICANT = 60, 5.0
"""Of Richardson and Lucy's iteration, which acts where the misfit is so many deviations."""
_SKY, _BRIGHT = 0.25, 20.0
"""The least share of a picture that a level sky fills, and its sources' height over the noise."""
_SEED = 0.01
"""It multiplies, so a black pixel that wants light first gets this share of the capture's."""


class Estimate(NamedTuple):
    """Images, and what was assumed of their noise.

    Attributes:
        noise: Its standard deviation, or a typical one; None if the network holds its own.
    """

    x: Tensor
    noise: Tensor | None
    kind: str = WHITE


def estimate(
    network: ta.nn.ImageRecovery,
    A: op.Operator,
    y: Tensor,
    colour: bool,
    noise: Any,
    rounding: float,
) -> Estimate:
    """A camera's pictures are taken one at a time.

    NaN marks a sample that is not known, and `rounding` is the error of a lossy file.
    """
    is_blur = isinstance(A, op.Convolution) and len(A.in_shape) == 2 and not A.kernel.is_complex()
    is_sharp = is_number(A.as_diagonal(), 1) or isinstance(A, op.Weighting)
    if not ((is_blur or is_sharp) and network.snr is None and has_blocks(y)):
        return _with_white_noise(network, A, y, colour, noise)
    if isinstance(A, op.Weighting):
        y, A = y.masked_fill(A.weights.cpu() == 0, torch.nan), op.Identity()
    # A lossy file drops the frequencies that show the noise, and deblurring amplifies the others.
    least = rounding if is_blur else 0.0
    found = [_of_a_picture(network, A, one, noise, least) for one in (y if colour else y[:, None])]
    images, levels, kinds = zip(*found, strict=True)
    x = torch.stack(images) if colour else torch.cat(images)
    return Estimate(x, torch.stack(levels), " or ".join(dict.fromkeys(kinds)))


def _of_a_picture(
    network: ta.nn.ImageRecovery, A: Any, with_gaps: Tensor, noise: Any, least: float
) -> Estimate:
    """With shape (planes, H, W), under the noise that it shows."""
    kernel, y = getattr(A, "kernel", None), with_gaps.nan_to_num()
    is_told = noise is not None
    model = None if is_told else noise_of(with_gaps, torch.ones(1, 1) if kernel is None else kernel)
    if model is None:
        limits = least, torch.inf if is_told else max(least, most_white_noise(with_gaps))
        x, level, kind = _with_white_noise(network, A, with_gaps, len(y) == 3, noise, limits)
    else:
        x, level, kind = _whitened(network, A, with_gaps, model, least)
    level = torch.as_tensor(level).cpu().max()
    if kernel is None:
        # Between a few photons areas are blank by chance, and the light spread there is right.
        if model and (x - y)[model.blank].sum() < _SPILT * (y - y.min()).sum():
            x = torch.where(model.blank, y, x)
        if not is_told and kind == WHITE:
            noisy = with_gaps if model is None else with_gaps.masked_fill(model.blank, torch.nan)
            x, level = _sparing_texture(x, noisy, level)
        x = x.relu() if y.min() >= 0 else x
    elif kernel.min() >= 0 and (ground := _ground(with_gaps, level)) is not None:
        deviation = model.size * model.law.deviation(y) if model and model.law else level
        floor = ground / kernel.sum().cpu()
        x = floor + _as_light(A, with_gaps - ground, x - floor, deviation.clamp(min=least))
    return Estimate(x, level, kind)


def _with_white_noise(
    network: ta.nn.ImageRecovery,
    A: op.Operator,
    with_gaps: Tensor,
    colour: bool,
    noise: Any,
    limits: tuple[float, float] = (0.0, torch.inf),
) -> Estimate:
    y, known = with_gaps.nan_to_num(), ~with_gaps.isnan()
    A = A if known.all() else op.Diagonal(known.float()) @ A
    if noise is None and network.snr is None:
        noise = network.estimate_noise(y, A, colour=colour).clamp(*limits)
    return Estimate(network(y, A, noise=noise, colour=colour).cpu(), noise)


def _whitened(
    network: ta.nn.ImageRecovery, A: op.Operator, with_gaps: Tensor, model: Noise, least: float
) -> Estimate:
    """Of one picture, whose noise is first made even."""
    y, known, is_blur = with_gaps.nan_to_num(), ~with_gaps.isnan(), isinstance(A, op.Convolution)
    law, colour, level = model.law, len(y) == 3, torch.tensor(max(model.size, least))
    is_drowned = model.size > _DROWNED * (y - blurred(y, 16)).std() * len(y) ** 0.5
    if law is None and is_drowned and known.all() and not is_blur:
        half = functional.avg_pool2d(y, 2, ceil_mode=True)
        x = enlarged(network(half, noise=level / 2, colour=colour).cpu(), 2, y)
    elif law is None:
        x = _with_white_noise(network, A, with_gaps, colour, level).x
    else:
        deviation = model.size * law.deviation(local_mean(with_gaps, 5))
        deviation = deviation.clamp(min=max(float(deviation.max()) / _WEIGHT_RANGE, least))
        level = deviation[known].square().reciprocal().mean().rsqrt()
        if is_blur:
            weights = op.Diagonal(known * level / deviation)
            x = network(weights(y), weights @ A, noise=level, colour=colour).cpu()
        else:
            stabilised = law.stabilised(with_gaps)
            x = law.restored(_with_white_noise(network, A, stabilised, colour, model.size).x)
            # The root of a mean is not the mean of roots.
            x = x + (with_gaps - x).nanmean((1, 2), True)
    return Estimate(x, level, model.kind)


def _sparing_texture(x: Tensor, with_gaps: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Fine texture can pass for white noise, but the prior then finds much less of it to remove."""
    removed, (least, most) = with_gaps - x, _FOUND
    found = (removed.square().nanmean().sqrt() / noise).nan_to_num(0, 0)
    trust = ((found - least) / (most - least)).clamp(0, 1)
    return x + (1 - trust) * removed.nan_to_num(), trust * noise


def _ground(y: Tensor, noise: Tensor) -> Tensor | None:
    """The level that all light adds to: that of a sky, or else zero. None if y is signed."""
    means = local_mean(y, 9).masked_fill(y.isnan(), torch.nan)[:, ::4, ::4].flatten(1)
    darkest, quarter = (means.nanquantile(share, 1)[:, None, None] for share in (0.01, _SKY))
    is_dark = local_mean(y, 3)[~y.isnan()].min() < quarter.min() - _SIGNIFICANT * noise / 2
    is_level, can_ring = (
        (quarter - darkest < noise / 2).all(),
        (y > quarter + _BRIGHT * noise).any(),
    )
    if is_level and can_ring and not is_dark:
        return darkest
    return None if (y < 0).any() else torch.zeros(())


def _as_light(A: op.Convolution, with_gaps: Tensor, x: Tensor, noise: Tensor) -> Tensor:
    """The nonnegative image near x that leaves no misfit which the noise cannot explain.

    A prior sets its strength by the brightest detail, and so drops faint stars. Richardson and
    Lucy's iteration brings them back, and keeps the flux.
    """
    y, known = with_gaps.nan_to_num(), (~with_gaps.isnan()).float()
    squares = op.Convolution(A.kernel.square(), A.in_shape, boundary=A.boundary)
    reach, seen = _SIGNIFICANT * squares.H(noise.square() * known).relu().sqrt(), A.H(known)
    A, x, is_seen = A._prepared_for(y), x.relu(), seen > 0.1 * seen.max()
    seed = _SEED * A.adjoint(known * y).relu() / seen
    matters = torch.zeros_like(is_seen)
    for _ in range(_ROUNDS):
        fitted = A.apply(x).clamp(min=1e-7 * float(y.max()))
        misfit = known * (y - fitted)
        pull = A.adjoint(misfit)
        if not (unexplained := is_seen & (pull.abs() > reach)).any():
            break
        # Light that is added here must come from nearby, or the flux would grow.
        matters |= is_seen & (functional.max_pool2d(unexplained.float(), 5, 1, 2) > 0)
        x = torch.where(unexplained & (pull > 0), x.maximum(seed), x)
        shares = misfit / (fitted + noise)
        x = torch.where(matters, x * (1 + A.adjoint(shares) / seen).clamp(0, 2), x)
    return x
