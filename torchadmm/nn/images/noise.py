"""The size of white noise in measurements, for any operator.

A smooth fit leaves a residual of noise and fine detail. Pure noise and a typical picture are put
through the same fit, which shows where the first outweighs the second, and by how much.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import inner, ratio, running_sum, spread, squared, total
from ...linalg.products import matmul
from ...operators import DCT
from .data_fit import fit_for
from .grids import filtered, roughness_spectrum
from .sensor import Sensor, white
from .smoothing import smooth_fit

_BLOCK = 8
_DECAY = 1.5
"""The fine detail of a typical picture falls as the frequency to this power."""
_RANK, _RANK_SPREAD = 0.3, 0.15
"""The quantile of detail around which blocks are weighted. The very flattest may be clipped."""
_ALIASING, _LOCAL_ALIASING = 3.0, 1.5
"""Texture that is measured only in part looks like noise, so its leakage gets a margin. Less is
needed for a mask of pixels, which spreads no texture into flat blocks."""
_QUIETEST = 10
"""One block in so many counts among the quietest."""
_AMBIGUOUS = 0.1
"""From this `ambiguity` on, the picture alone may explain all of the residual."""
_RIDGE = 1e-4
"""As a share of gain², in the fit that leaves only what no image could explain."""


def estimated_noise(sensor: Sensor, y: Tensor, smooth: Tensor) -> Tensor:
    """The standard deviation of one measured value. `smooth` is `smooth_fit(sensor, y)`."""
    A, gain = sensor.A, spread(sensor.gain, sensor.rows)
    decay = (roughness_spectrum(smooth) + _BLOCK**-2) ** (-_DECAY / 2)
    picture = A.apply(filtered(white(sensor.shape, smooth).flip(-1), decay)) / gain
    probes = torch.stack(
        torch.broadcast_tensors(white(y.shape[-sensor.rows :], y) * sensor.measured, picture)
    )
    fits = smooth_fit(sensor, probes)
    residuals = [y - A.apply(smooth), *(probes - A.apply(fits))]
    details = [
        total(_band_energies(x * spread(sensor.gain, sensor.ndim), sensor.ndim)[..., 1:], 1)
        for x in (smooth, *fits)
    ]

    in_bands = _in_pure_bands(sensor, residuals)
    weights = _by_rank(details[0].detach(), in_bands[1])
    flat = _Sums(*(total(weights * each, 1) for each in (*in_bands, *details)))
    whole = _Sums(*(_unexplained(sensor, r) for r in residuals), *(total(d, 1) for d in details))
    missing = (1 - sensor.coverage).clamp(min=0)
    # Edges alias into flat blocks near them, but noise is in the quietest blocks too.
    quiet, quiet_noise = (
        total(r.sort().values[..., : r.shape[-1] // _QUIETEST + 1], 1) for r in in_bands[:2]
    )
    aliasing = _ALIASING if sensor.gram.as_diagonal() is None else _LOCAL_ALIASING
    likely = flat.variance(1 + aliasing * missing)
    likely = likely.minimum(ratio(quiet, quiet_noise * missing, torch.inf))
    # What no image explains is surely noise. An inverse would amplify it, so it must not be missed.
    redundancy = ratio(whole.noise_residual, inner(residuals[1], residuals[1], sensor.rows))
    least = whole.upper_bound() * (1 - whole.ambiguity() / _AMBIGUOUS) * redundancy
    most = flat.upper_bound().minimum(whole.upper_bound())
    return (likely.maximum(least / (redundancy + _RIDGE)).minimum(most) + 1e-24).sqrt()


class _Sums(NamedTuple):
    """The energy of the residual and of the fit: for the data, for noise and for a picture.

    The data's are σ² times those of noise, plus a multiple of those of a picture.
    """

    residual: Tensor
    noise_residual: Tensor
    picture_residual: Tensor
    detail: Tensor
    noise_detail: Tensor
    picture_detail: Tensor

    def upper_bound(self) -> Tensor:
        """σ², if the residual is noise alone."""
        return ratio(self.residual, self.noise_residual)

    def ambiguity(self) -> Tensor:
        """From 0, if a picture leaves no residual, to 1, if it cannot be told from noise."""
        return ratio(self._leakage() * self.noise_detail, self.noise_residual)

    def variance(self, margin: Tensor) -> Tensor:
        """σ², if the picture leaves `margin` times the residual of a typical one."""
        own = (self.residual - margin * self._leakage() * self.detail).clamp(min=0)
        return ratio(own, self.noise_residual * (1 - margin * self.ambiguity()).clamp(min=0.25))

    def _leakage(self) -> Tensor:
        return ratio(self.picture_residual, self.picture_detail)


def _unexplained(sensor: Sensor, y: Tensor) -> Tensor:
    """The energy that no image explains. If some measurements are redundant, it is noise alone."""
    if sensor.A.as_diagonal() is not None:  # Only the ridge leaves anything; spare the rounding.
        return _RIDGE**2 * inner(y, y, sensor.rows)
    length = 1 / (_RIDGE * spread(sensor.gain, sensor.ndim).square())
    residual = y - sensor.A.apply(fit_for(sensor, y).prox(0 * sensor.A.adjoint(y), length))
    return inner(residual, residual, sensor.rows)


def _in_pure_bands(sensor: Sensor, residuals: list[Tensor]) -> list[Tensor]:
    """For each block, their energy at the frequencies that have most noise and least picture."""
    gain = spread(sensor.gain, sensor.ndim)
    energies = [_band_energies(sensor.A.adjoint(r) / gain, sensor.ndim) for r in residuals]
    # A band may hold nothing but rounding.
    of_noise, of_picture = (e.mean(-2, True) + 1e-8 * e.mean((-2, -1), True) for e in energies[1:])
    purity = ratio(of_noise, of_picture)
    bands = ratio(ratio(purity, purity.amax(-1, keepdim=True)) ** 2, of_noise)
    return [total(e * bands, 1) for e in energies]


def _band_energies(x: Tensor, ndim: int) -> Tensor:
    """The squared cosine coefficients of whole blocks: shape (..., blocks, bands)."""
    height, width = (min(_BLOCK, int(size)) for size in x.shape[-2:])
    blocks = x.unfold(-2, height, height).unfold(-2, width, width).flatten(-2)
    units = torch.eye(height * width, dtype=x.real.dtype, device=x.device)
    cosines = DCT((height, width)).apply(units.view(-1, height, width)).flatten(1)
    return squared(matmul(blocks.flatten(-ndim - 1, -2), cosines))


def _by_rank(detail: Tensor, share: Tensor) -> Tensor:
    """A weight for each block. One that is hardly measured has a small share of the ranks."""
    detail, share = torch.broadcast_tensors(detail, share)
    order = detail.argsort(dim=-1, stable=True)
    share = ratio(share, share.sum(-1, keepdim=True)).gather(-1, order)
    weights = (-(((running_sum(share) - share / 2 - _RANK) / _RANK_SPREAD) ** 2) / 2).exp()
    return weights.scatter(-1, order, weights)
