"""A penalty that a layer computes from its weight."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..functions import Function


def deferred(make: Callable[..., Function], weight: Tensor, *others: Any) -> Function:
    """`make(weight, *others)`, in which `Unrolled` can still put a layer's copy of the weight."""
    if isinstance(weight, nn.Parameter):
        return _Deferred(make, (weight, *others))
    return make(weight, *others)


class _Deferred(Function, declares={}):
    """Each run makes the penalty anew. Until then, `first` tells its shapes."""

    weak_convexity = 0.0

    def __init__(self, make: Callable[..., Function], arguments: tuple[Any, ...]) -> None:
        self.make, self.arguments, self.first = make, arguments, make(*arguments)
        self.ndim, self.separable = self.first.ndim, self.first.separable

    def _prepared_for(self, example: Tensor) -> Any:
        return self.make(*self.arguments)._prepared_for(example)
