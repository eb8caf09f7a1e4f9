"""What a `SparseRecovery` knows of its signals. Each prior works in coordinates of its own."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, pad, silu

from .._support.precision import cast
from .._support.tensors import ratio, squared
from ..functions import Function
from ..linalg.decompositions import eigh
from ..linalg.products import linear, matmul

_SLABS, _NEIGHBOURS, _CONTEXTS = 3, 5, 8
_DENSITY = 0.1
"""As assumed without examples."""
_NEGLIGIBLE = 0.03
"""An example's entry counts as zero below this share of the example's root mean square."""
_SIGNIFICANT = 4.0
"""Standard errors, by which a correlation between two entries' being nonzero is shrunk."""
_LONGEST = 2048
"""Of the signals for which those correlations are kept."""
_CHANNELS, _HIDDEN = 24, 64
_UNIT = 0.25
"""Of the filters, so that one learning rate serves them and the steps."""


class Posterior(NamedTuple):
    """For each entry: its mean, its variance, and the chance that it is not zero."""

    mean: Tensor
    variance: Tensor
    chance: Tensor


class SpikeAndSlabs(Function, nn.Module):
    """An entry is zero, or comes from one of a few Gaussians. The other entries correct its odds.

    Its neighbours do so through a small network, and any others by how often they came together
    in the examples.
    """

    sizes: Tensor
    together: Tensor | None

    def __init__(self, size: int) -> None:
        nn.Module.__init__(self)
        self.means = nn.Parameter(torch.linspace(-0.8, 0.8, _SLABS))
        self.log_variances = nn.Parameter(torch.full((_SLABS,), math.log(0.5)))
        self.log_shares = nn.Parameter(torch.zeros(_SLABS))
        self.log_odds = nn.Parameter(torch.tensor(_DENSITY).logit())
        self.filters = nn.Parameter(torch.randn(_CONTEXTS, 2, 2 * _NEIGHBOURS + 1) / 8)
        self.biases = nn.Parameter(torch.randn(_CONTEXTS) / 8)
        self.gains = nn.Parameter(torch.zeros(_CONTEXTS + 2))
        self.register_buffer("sizes", torch.ones(size))
        self.register_buffer("together", torch.zeros(size, size) if size <= _LONGEST else None)

    @torch.no_grad()
    def adapt(self, examples: Tensor) -> None:
        """Start from the density, sizes and signs of these, and from their patterns."""
        powers = squared(examples).mean(1, keepdim=True)
        examples = (examples * ratio(1.0, powers.sqrt()))[powers[:, 0] > 0]
        support = examples.abs() > _NEGLIGIBLE
        density = support.float().mean().clamp(1e-3, 0.9)
        # Differences in size count only as far as they exceed chance, and none is ruled out.
        excess, chance = (
            squared(examples).mean(0) - 1,
            squared(examples).var(0).mean() / len(examples),
        )
        share = (1 - ratio(chance, excess.square().mean(), 1.0)).nan_to_num().clamp(min=0)
        sizes = (1 + share * excess * len(examples) / (len(examples) + 1 / density)).sqrt()
        self.sizes.copy_(sizes)
        self.log_odds.copy_(density.logit())
        if not examples.is_complex():
            values = (examples / sizes)[support].sort().values * density.sqrt()
            self.means.copy_(values[len(values) * (2 * torch.arange(_SLABS) + 1) // (2 * _SLABS)])
            self.log_variances.fill_(math.log(0.4 * float(values.var(correction=0)) + 1e-2))
        if self.together is None:
            return
        correlations = support.float().T.corrcoef().nan_to_num().reshape(self.together.shape)
        shrunk = nn.functional.softshrink(correlations, _SIGNIFICANT / len(examples) ** 0.5)
        shrunk.fill_diagonal_(0)
        self.together.copy_(shrunk / shrunk.abs().sum(0).clamp(min=5) * 5)

    def posterior(self, point: Tensor, doubt: Tensor, power: Tensor, log_odds: Tensor) -> Posterior:
        """Given `point`, which is x plus white noise of variance `doubt`.

        Args:
            power: The mean square of an entry that is not zero.
            log_odds: That an entry is not zero.
        """
        means, variances = self.means[:, None, None], self.log_variances.exp()[:, None, None]
        half = 0.5
        if point.is_complex():  # Circular, with a spread of sizes in place of the means.
            rungs = torch.linspace(-0.5, 0.5, _SLABS, device=point.device).exp()[:, None, None]
            means, variances, half = 0 * means, (variances + means.square()) * rungs, 1.0
        means, variances = means * power.sqrt(), variances * power
        spreads, offsets = variances + doubt, point - means
        logs = self.log_shares.log_softmax(0)[:, None, None] - half * (spreads / doubt).log()
        logs = logs - squared(offsets) * (half / spreads)
        evidence = (logs.logsumexp(0) + squared(point) * (half / doubt)).clamp(max=60) + log_odds
        evidence = evidence + self._context(evidence)

        shares, gains = logs.softmax(0), variances / spreads
        each = means + gains * offsets
        mean, chance = (shares * each).sum(0), evidence.sigmoid()
        within = (shares * (gains * doubt + squared(each - mean))).sum(0)
        variance = chance * (within + (-evidence).sigmoid() * squared(mean))
        return Posterior(chance * mean, variance, chance)

    def _context(self, evidence: Tensor) -> Tensor:
        seen = torch.stack([evidence / 4, evidence / 2], 1).tanh()
        near = 2 * silu(conv1d(seen, self.filters, self.biases, padding=_NEIGHBOURS))
        far = 0 * seen if self.together is None else matmul(seen, self.together)
        return (torch.cat([near, far], 1) * self.gains[:, None]).sum(1)


class Correlated(Function, nn.Module):
    """A Gaussian with a given covariance C, whose mean a network moves to what an estimate shows.

    Its coordinates are C^(-1/2) x. A penalty β on those is the penalty βC⁻¹ on x.
    """

    root: Tensor
    inverse: Tensor
    middle: Tensor

    def __init__(self, covariance: Tensor, depth: int) -> None:
        nn.Module.__init__(self)
        values, vectors = eigh(cast(covariance.detach(), torch.float64))
        values = (values / values.mean()).clamp(min=1e-9)
        # Halfway between x and the coordinates, a dense network sees both the bulk and the detail.
        for name, power in (("root", 0.5), ("inverse", -0.5), ("middle", 0.25)):
            matrix = (vectors * values**power) @ vectors.mH
            self.register_buffer(name, cast(matrix, covariance.dtype))
        parts = 1 + covariance.is_complex()
        size = parts * len(covariance)

        def drawn(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(shape) / math.sqrt(3 * math.prod(shape[1:])) / _UNIT)

        self.first, self.second = drawn(_CHANNELS, 2 * parts, 9), drawn(_CHANNELS, _CHANNELS, 5)
        self.last = nn.Parameter(torch.zeros(parts, _CHANNELS, 9))
        self.layer_gains = nn.Parameter(torch.zeros(depth, _CHANNELS, 1))
        self.dense_in, self.dense_out = (
            drawn(_HIDDEN, size),
            nn.Parameter(torch.zeros(size, _HIDDEN)),
        )

    def correction(self, code: Tensor, move: Tensor, layer: int) -> Tensor:
        """From an estimate and the x-step's move to it. With no biases, it scales with those."""
        x = torch.cat([self._as_channels(matmul(t, self.root.mT)) for t in (code, move)], 1)
        x = pad(x - x.mean(-1, keepdim=True), (4, 4), "replicate")
        hidden = conv1d(x, _UNIT * self.first).relu() * (1 + _UNIT * self.layer_gains[layer])
        hidden = conv1d(hidden, _UNIT * self.second, padding=4, dilation=2).relu()
        local = conv1d(hidden, 0.3 * _UNIT * self.last, padding=4)

        seen = self._as_channels(matmul(code, self.middle.mT)).flatten(1)
        whole = linear(linear(seen, _UNIT * self.dense_in).relu(), 0.1 * _UNIT * self.dense_out)
        whole = matmul(self._from_channels(whole.reshape(local.shape), code), self.middle.mT)
        return matmul(self._from_channels(local, code) + whole, self.inverse.mT)

    def _as_channels(self, x: Tensor) -> Any:
        """Under a real covariance, the two parts of a complex signal are two signals."""
        if not x.is_complex():
            return x[:, None]
        parts = torch.stack([x.real, x.imag], 1)
        return parts if self.root.is_complex() else parts.flatten(0, 1)[:, None]

    def _from_channels(self, channels: Tensor, like: Tensor) -> Tensor:
        if not like.is_complex():
            return channels[:, 0]
        return torch.complex(*channels.reshape(-1, 2, like.shape[-1]).unbind(1))
