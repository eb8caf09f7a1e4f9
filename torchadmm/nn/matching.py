"""Peaceman–Rachford layers that choose their penalty for each sample.

The x-step's β is the variance of the noise over that of its centre's error. If the y-step's is
matched in the same way, the iteration is that of Rangan, Schniter and Fletcher, "Vector Approximate
Message Passing", 2019. Both variances are estimated from the misfit.

The measurements have a root mean square of 1, and the dictionary about unit columns.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.tensors import squared
from ..core.lagrangian import Lagrangian
from ..core.run import Run, run_of
from ..core.state import State, multiplier_of
from ..linalg.cache import remembered
from ..linalg.products import matvec
from ..linalg.spectrum import Spectrum, spectrum
from ..operators.base import factorisations_of, simplified
from ..steps import SymmetricADMM

_ROUNDING = 1e-14
"""A floor under variances, at float32's rounding."""
_ROUNDS = 12
"""Of the likelihood's fixed-point iteration, where it starts from nothing."""


@dataclasses.dataclass(frozen=True, eq=False)
class MatchedState(State):
    """The multiplier is scaled: with y it makes the centre of the next x-step.

    Attributes:
        variance: Of that centre's error, in an entry.
        noise: Its variance, in a measurement.
        log_odds: That an entry is not zero, beyond the prior's own.
        error: The variance of the estimate's error, for each entry.
    """

    variance: Any = None
    noise: Any = None
    log_odds: Any = None
    error: Any = None


class _Misfit(NamedTuple):
    """Along each singular direction: the squared misfit, and the squared singular value.

    The first is expected to be variance × the second + noise. A tall matrix leaves some `spare`
    directions, which hold noise alone; `unexplained` is the sum of the squares along those.
    """

    errors: Tensor
    squares: Tensor
    spare: int
    unexplained: Tensor

    def refined(self, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """A step of MacKay's iteration towards the likeliest variance and noise."""
        weights = 1 / (variance / noise * self.squares + 1)
        surprises = weights * self.errors / noise
        seen = weights * self.squares + _ROUNDING
        noise = noise * _mean(weights * surprises) / _mean(weights)
        if self.spare:
            share = self.spare / (self.spare + weights.sum(-1, keepdim=True))
            noise = noise.lerp(self.unexplained / self.spare + _ROUNDING, share)
        return variance * _mean(seen * surprises) / _mean(seen), noise


@remembered
def _decomposed(run: Run) -> tuple[Spectrum, Tensor, Tensor]:
    """The dictionary's spectrum, the measurements in its basis, and the squares of their rest."""
    fit: Any = run.blocks[0].function
    explicit = simplified(fit.A, run.blocks[0].example)
    found = spectrum(explicit.as_matrix(), None, factorisations_of(explicit))
    rotated = matvec(found.rotate, fit.target)
    rest = squared(fit.target - matvec(found.rotate.mH, rotated))
    return found, rotated, rest.sum(-1, keepdim=True)


def _misfit(problem: Any, centre: Tensor) -> _Misfit:
    found, rotated, rest = _decomposed(run_of(problem))
    errors, (rank, rows) = squared(rotated - matvec(found.reduced, centre)), found.rotate.shape
    return _Misfit(errors + _ROUNDING, found.squares, rows - rank, rest)


class _Matched(SymmetricADMM):
    """Its own beta, to a `_power` that sets how fast it learns, is a factor on the matched one."""

    _power = 1

    def __init__(self, layer: int, depth: int) -> None:
        super().__init__(1.0, 1.0, 1.0, learn="beta", strict=False)
        self.layer, self.progress = layer, layer / depth

    @property
    def factor(self) -> Tensor:
        return self.beta**self._power

    def _signature(self) -> list[str]:
        return ["beta"]

    def _x_step(self, problem: Any, state: State, beta: Tensor) -> Tensor:
        L = Lagrangian(problem, State(state.blocks, beta * multiplier_of(state)), beta)
        L.minimize(0)
        return L.blocks[0]


class SparseStep(_Matched):
    """For `SpikeAndSlabs`. The estimate is y, and the y-step's β follows the x-step's slope."""

    def __init__(self, layer: int, depth: int) -> None:
        super().__init__(layer, depth)
        self.corrections = nn.Parameter(torch.zeros(10))

    def forward(self, problem: Any, state: Any) -> State:
        y, prior = problem.functions[0].target, problem.functions[1]
        centre = state.y + state.multiplier
        own = self.corrections.to(state.variance.dtype)
        split, steepness, trust, ceiling, inflation, bias, *rates = own.unbind()
        misfit, size = _misfit(problem, centre), centre.shape[-1]

        # What the centre's error cannot account for is noise.
        total = _mean(misfit.errors)
        expected = (state.variance * _mean(misfit.squares) / total).log()
        odds_of_noise = split - 3.5 - (2.5 + steepness) * expected.clamp(-5, 2)
        measured = nn.functional.logsigmoid(-odds_of_noise) - expected
        variance = state.variance * ((0.5 + 0.3 * trust) * measured).exp()
        guess = total * odds_of_noise.sigmoid()
        if misfit.spare:  # Even one such direction is seldom a thousand times below the noise.
            guess = guess.minimum(1e3 * misfit.unexplained / misfit.spare + _ROUNDING)
        noise = misfit.refined(variance, guess)[1]
        # An early layer that put its misfit down to noise would stop improving.
        noise = noise / (1 + noise * (6 - 3 * self.progress - 2 * ceiling).exp())
        beta = self.factor.to(noise.dtype) * (noise / variance).clamp(1e-8, 1e8)

        # The first half of Peaceman–Rachford, with the y-step's β = beta · (1 − slope) / slope.
        x = self._x_step(problem, state, beta)
        fitted = (misfit.squares / (misfit.squares + beta)).sum(-1, keepdim=True) + _ROUNDING
        kept = (beta / (misfit.squares + beta)).sum(-1, keepdim=True) + (size - len(misfit.squares))
        point = x + kept / fitted * (x - centre)
        doubt = variance * kept / fitted * (0.3 * inflation).exp() + _ROUNDING

        # The second half, with the next β matched to the prior's mean slope.
        log_odds, power = prior.log_odds + state.log_odds, y.shape[-1] / size
        # On a coherent matrix that underrates the error. A point far larger than x is mostly error.
        excess = (_mean(squared(point)) - doubt - 2 * power).relu()
        if misfit.spare:  # Least squares would do no worse than this.
            excess = excess.minimum(noise * (1 / (misfit.squares + _ROUNDING)).mean())
        doubt = doubt + excess
        power = power * prior.sizes.square()
        found = prior.posterior(point, doubt, power / log_odds.sigmoid(), log_odds + bias)
        cap, for_variance, for_centre = (torch.stack(rates[:3]) + 2).sigmoid().unbind()
        slope = (cap * (_mean(found.variance) / doubt / cap).tanh()).clamp(min=1e-6)
        centre = centre + 1.05 * for_centre * ((found.mean - slope * point) / (1 - slope) - centre)
        spread = variance.sqrt().lerp((doubt * slope / (1 - slope)).sqrt(), for_variance.sqrt())

        density = _mean(found.chance).clamp(1e-3, 0.9).logit() - prior.log_odds
        log_odds = state.log_odds.lerp(0.85 * density, (rates[3] - 0.5).sigmoid())
        scaled = centre - found.mean
        return MatchedState(
            (x, found.mean), scaled, spread.square(), noise, log_odds, found.variance
        )


class CorrelatedStep(_Matched):
    """For `Correlated`. The estimate is x; untrained, it is the linear one in every layer.

    The prox of a Gaussian prior reflects the point onto the prior's mean, which is y here.
    """

    _power = 3

    def forward(self, problem: Any, state: Any) -> State:
        prior, variance, noise, error = (
            problem.functions[1],
            state.variance,
            state.noise,
            state.error,
        )
        if not self.layer:
            variance, noise, error = self._from_the_measurements(problem, state)
        x = self._x_step(problem, state, self.factor.to(noise.dtype) * noise / variance)
        y = state.y + prior.correction(x, x - state.y, self.layer)
        return MatchedState((x, y), state.multiplier, variance, noise, state.log_odds, error)

    def _from_the_measurements(self, problem: Any, state: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The likeliest variance and noise, and the linear estimate's error in each entry of x."""
        misfit, root = _misfit(problem, state.y), problem.functions[1].root
        variance, noise = state.variance, state.noise
        for _ in range(_ROUNDS):
            variance, noise = misfit.refined(variance, noise)
            noise = noise + 1e-9 * variance
        seen = squared(matvec(root, _decomposed(run_of(problem))[0].reduced.conj()))
        explained = matvec(seen.mT, 1 / (misfit.squares + noise / variance))
        return variance, noise, variance * (squared(root).sum(-1) - explained).clamp(min=_ROUNDING)


def first_state(y: Tensor, size: int) -> MatchedState:
    zero, one = y.new_zeros(y.shape[0], size), y.real.new_ones(y.shape[0], 1)
    variance = one * (y.shape[-1] / size)
    return MatchedState((zero, zero), zero, variance, 0.01 * one, 0 * one, zero.real)


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)
