"""Applies a network to a capture: a camera's under the noise that it shows, and as light."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import torchadmm as ta
from torchadmm import operators as op
from torchadmm._support.tensors import is_number
from torchadmm.nn.images.grids import blurred, enlarged

from .instruments import is_general
from .noise_model import Blocks, has_blocks

_BLANK = 0.01
"""With a larger share of blank pixels, the network's own estimate of the noise is too low."""
_DROWNED = 2.0
"""Noise over contrast, from which the prior is applied at half the resolution."""
_WEIGHT_RANGE = 30.0
_ROUNDS, _SIGNIFICANT = 60, 5.0
"""Of Richardson and Lucy's iteration, which acts where the misfit is so many deviations."""
_SEED = 0.01
"""It multiplies, so a black pixel that wants light first gets this share of the capture's."""


class Estimate(NamedTuple):
    """Images, and what was assumed of their noise.

    Attributes:
        noise: Its standard deviation, or a typical one; None if the network holds its own.
    """

    x: Tensor
    noise: Tensor | None
    kind: str = "white noise"


def estimate(
    network: ta.nn.ImageRecovery, A: op.Operator, y: Tensor, known: Tensor, colour: bool, noise: Any
) -> Estimate:
    """A camera's pictures are taken one at a time, each with the noise that it shows."""
    is_blur = isinstance(A, op.Convolution) and len(A.in_shape) == 2 and not A.kernel.is_complex()
    is_plain = is_number(A.as_diagonal(), 1)
    if not ((is_blur or is_plain) and is_general(network) and has_blocks(y)):
        return _with_white_noise(network, A, y, known, colour, noise)
    found = []
    for planes, seen in zip(*(t if colour else t[:, None] for t in (y, known)), strict=True):
        one = None
        if noise is None and network.snr is None and (is_blur or seen.all()):
            one = _deblurred(network, A, planes, seen) if is_blur else _denoised(network, planes)
        one = one or _with_white_noise(network, A, planes, seen, colour, noise)
        x, level = one.x, torch.as_tensor(0.0 if one.noise is None else one.noise).cpu().max()
        if planes.min() >= 0 and is_plain:
            x = x.relu()
        elif planes.min() >= 0 and isinstance(A, op.Convolution) and A.kernel.min() >= 0:
            x = _as_light(A, planes, seen, x, level)
        found.append(Estimate(x if colour else x[0], level, one.kind))
    images, levels, kinds = zip(*found, strict=True)
    return Estimate(torch.stack(images), torch.stack(levels), " or ".join(dict.fromkeys(kinds)))


def _with_white_noise(
    network: ta.nn.ImageRecovery, A: op.Operator, y: Tensor, known: Tensor, colour: bool, noise: Any
) -> Estimate:
    A = A if known.all() else op.Diagonal(known.float()) @ A
    if noise is None and network.snr is None:
        noise = network.estimate_noise(y, A, colour=colour)
    return Estimate(network(y, A, noise=noise, colour=colour).cpu(), noise)


def _denoised(network: ta.nn.ImageRecovery, y: Tensor) -> Estimate | None:
    """Of one picture, with shape (planes, H, W). None if plain white noise describes it."""
    colour, blocks = len(y) == 3, Blocks(y)
    mixing = op.DCT(3)(torch.eye(3)).mT if colour else torch.ones(1, 1)

    def prior(v: Tensor, noise: float = 1.0) -> Tensor:
        found: Tensor = network(v, 1.0, noise=noise, colour=colour)
        return found.cpu()

    if (levels := Blocks(_mixed(mixing, y), blocks.blank).correlated_levels()) is not None:
        # Luminance and chrominance each get the scale at which their noise has size 1.
        whiten = mixing.mT @ (mixing / levels.float()[:, None])
        v = _mixed(whiten, y)
        if (v - blurred(v, 16)).std() * _DROWNED < 1:
            v = enlarged(prior(functional.avg_pool2d(v, 2, ceil_mode=True), 0.5), 2, v)
        else:
            v = prior(v)
        x, kind = _mixed(whiten.inverse(), v), "noise that is correlated between neighbours"
    elif (law := blocks.law()) is not None:
        x, kind = law.restored(prior(law.stabilised(y))), "noise that grows with the signal"
        x = x + (y - x).mean((1, 2), keepdim=True)  # The root of a mean is not the mean of roots.
    elif blocks.blank.float().mean() > _BLANK and (level := blocks.white_level()):
        return Estimate(torch.where(blocks.blank, y, prior(y, level)), torch.tensor(level))
    else:
        return None
    return Estimate(x, (y - x).std(), kind)


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    return torch.einsum("ij,jhw->ihw", matrix, planes)


def _deblurred(network: ta.nn.ImageRecovery, A: op.Operator, y: Tensor, known: Tensor) -> Estimate:
    """Of one picture, with shape (planes, H, W), by a fit that is weighted with its noise."""
    blocks, colour = Blocks(y.masked_fill(~known, torch.nan)), len(y) == 3
    if (law := blocks.law()) is not None:
        shares = functional.avg_pool2d(known.float(), 5, 1, 2).clamp(min=1e-6)
        deviation = law.deviation(functional.avg_pool2d(y, 5, 1, 2) / shares)
        deviation = deviation.clamp(min=float(deviation.max()) / _WEIGHT_RANGE)
        noise, kind = (
            deviation.square().reciprocal().mean().rsqrt(),
            "noise that grows with the signal",
        )
        weights = known * noise / deviation
        x = network(weights * y, op.Diagonal(weights) @ A, noise=noise, colour=colour).cpu()
        return Estimate(x, noise, kind)
    A = A if known.all() else op.Diagonal(known.float()) @ A
    level = blocks.white_level() if blocks.blank.float().mean() > _BLANK else None
    noise = (
        network.estimate_noise(y, A, colour=colour).cpu() if level is None else torch.tensor(level)
    )
    return Estimate(network(y, A, noise=noise, colour=colour).cpu(), noise.max())


def _as_light(A: op.Convolution, y: Tensor, known: Tensor, x: Tensor, noise: Tensor) -> Tensor:
    """The nonnegative image near x that leaves no misfit which the noise cannot explain.

    A prior sets its strength by the brightest detail, and so drops faint stars. Richardson and
    Lucy's iteration brings them back, and keeps the flux.
    """
    blocks, known = Blocks(y.masked_fill(~known, torch.nan)), known.float()
    law, noise = blocks.law(), noise.clamp(max=blocks.white_level() or torch.inf)
    squares = op.Convolution(A.kernel.square(), A.in_shape, boundary=A.boundary)
    variance = (noise if law is None else law.deviation(y)).square() * known
    reach, seen = _SIGNIFICANT * squares.H(variance).relu().sqrt(), A.H(known)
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
        x = torch.where(matters, x * (1 + A.adjoint(misfit / fitted) / seen).clamp(0, 2), x)
    return x
