"""An operator given by callables."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._support.errors import as_shape
from .._support.tensors import Shape
from .base import Operator


class MatrixFree(Operator):
    """A linear map given as callables, which take a batch of samples.

    Code for (batch, channels, H, W) will do: several batch dimensions are folded into one, and a
    single sample gets one if it needs it. A callable that holds a batch of its own, such as a mask
    for each sample, gets the batch as it is.

    Args:
        apply: x ↦ A x.
        adjoint: y ↦ Aᴴ y. If None, autograd supplies it. A wrong one brings a warning.
        in_shape: The shape of one sample of x.
        out_shape: The shape of one sample of A x; by default, `in_shape`.
    """

    def __init__(
        self,
        apply: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        *,
        in_shape: Shape | int,
        out_shape: Shape | int | None = None,
    ) -> None:
        if not callable(apply) or not (adjoint is None or callable(adjoint)):
            raise TypeError("apply must be callable, and adjoint callable or None")
        self.forward, self.backward = apply, adjoint
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = self.in_shape if out_shape is None else as_shape(out_shape, "out_shape")

    def apply(self, x: Tensor) -> Tensor:
        y = _called(self.forward, x, self.in_shape, self.out_shape)
        return _checked(y, self.out_shape, "apply", "out_shape")

    def adjoint(self, y: Tensor) -> Tensor:
        if self.backward is None:
            return super().adjoint(y)
        x = _called(self.backward, y, self.out_shape, self.in_shape)
        return _checked(x, self.in_shape, "adjoint", "in_shape")


def _called(function: Callable[[Tensor], Tensor], x: Tensor, shape: Any, wanted: Any) -> Tensor:
    """With one batch dimension if need be, since code for images reads others as its channels."""
    batch = x.shape[: -len(shape)]
    if not batch:
        # As it is first, since code for a single sample would read the batch as its rows.
        if (result := _attempt(function, x, wanted)) is not None:
            return result
        if (result := _attempt(function, x[None], (1, *wanted))) is not None:
            return result[0]
    elif len(batch) > 1 and _attempt(function, x.new_zeros(1, *shape), (1, *wanted)) is not None:
        return function(x.flatten(0, len(batch) - 1)).unflatten(0, batch)
    return function(x)


def _attempt(function: Callable[[Tensor], Tensor], x: Tensor, wanted: Any) -> Tensor | None:
    try:
        result = function(x)
    except Exception as error:  # If no form of the batch will do, the last call raises it again.
        if type(error).__module__ == "torch.utils.checkpoint":  # Its signal that it has enough.
            raise
        return None
    return result if result.shape == wanted else None


def _checked(result: Tensor, shape: Any, source: str, name: str) -> Tensor:
    if result.shape[-len(shape) :] != shape:
        raise ValueError(f"{source} returned shape {tuple(result.shape)}, but {name} is {shape}")
    return result
