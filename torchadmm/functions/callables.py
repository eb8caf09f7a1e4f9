"""Functions given by a user's callable or network."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.errors import as_shape
from .._support.precision import cast
from .._support.tensors import Map, Scalar, Shape, widened
from ..autodiff.derivatives import linearise
from ..structure import as_one_term
from .base import Function


class _FromCallable(Function):
    def __init__(self, function: Callable[..., Tensor], shape: Shape | int | None = None) -> None:
        if not callable(function):
            raise TypeError(
                f"{type(self).__name__} needs a callable; got {type(function).__name__}"
            )
        self.function = function
        self.shape = None if shape is None else as_shape(shape)
        self.ndim = len(self.shape or (1,))

    def _like_input(self, x: Tensor, *arguments: Any) -> Tensor:
        result = self.function(x, *arguments)
        if result.shape[-self.ndim :] != x.shape[-self.ndim :]:
            raise ValueError(
                f"the callable of {type(self).__name__} must keep the variable's shape; it turned "
                f"{tuple(x.shape)} into {tuple(result.shape)}"
            )
        return cast(result, x.dtype)


class Smooth(_FromCallable):
    """A differentiable convex function, whose gradient comes from autograd.

    It may be NaN or infinite outside its domain, as an entropy or a logarithm is.

    Args:
        function: From a batch of variables to the value for each sample.
        shape: The shape of one sample, if nothing else in the problem tells it.
    """

    def _values(self, x: Tensor) -> Tensor:
        return as_one_term(self.function(x), self.ndim)

    def gradient(self, x: Tensor) -> Tensor:
        value, pull = linearise(self.function, x)
        # A callable with batched data of its own widens the batch, and each sample needs its x.
        batch = x.shape[: -self.ndim]
        if (not batch or 1 in batch) and value.shape != batch:
            x = widened(x, (*value.shape, *x.shape[-self.ndim :]))
            value, pull = linearise(self.function, x)
        return pull(torch.ones_like(value))[0]


class Monotone(_FromCallable):
    """A continuous monotone map, for variational inequalities.

    It need not be a gradient, so calling it gives the map and not a value, and `prox` is its
    resolvent.

    Args:
        function: From a batch of variables to a tensor of the same shape.
        shape: The shape of one sample, if nothing else in the problem tells it.
    """

    weak_convexity = 0.0
    _is_potential = False

    def gradient(self, x: Tensor) -> Tensor:
        return self._like_input(x)


class Denoiser(_FromCallable):
    """Plug-and-play: a denoiser in the place of a prox. It has no value and no guarantee.

    The answer depends on beta, so `solve` does not adapt it.

    Args:
        module: Called as `module(v)`, with the problem's batch dimensions.
        shape: The shape of one sample, if nothing else in the problem tells it.
        takes_sigma: Call it as `module(v, sigma)`, with the noise level sigma = √t.
    """

    weak_convexity = math.inf
    _has_objective = False

    def __init__(
        self,
        module: Callable[..., Tensor],
        shape: Shape | int | None = None,
        *,
        takes_sigma: bool = False,
    ) -> None:
        super().__init__(module, shape)
        self.takes_sigma = takes_sigma

    def prox_map(self, t: Scalar) -> Map:
        arguments = [t**0.5] if self.takes_sigma else []
        return lambda v: self._like_input(v, *arguments)
