"""A real variable in a complex problem."""

from torch import Tensor

from .._support.tensors import Scalar
from .base import Composite, Identity, Operator
from .response import Filter, on_reals


class Real(Operator, declares={}):
    """Puts a real variable among the complex ones. Its adjoint takes the real part."""

    real_input = True

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y.real

    def gram_operator(self) -> Operator:
        return Identity()

    def _weighted_gram(self, weight: Operator) -> Operator:
        return RealPart(weight)

    def entrywise_power(self, power: int) -> Operator:
        return Identity()


class RealPart(Composite, declares={}):
    """x ↦ Re(Wx), for a real x."""

    _stays_a_product = True

    def __init__(self, operator: Operator) -> None:
        self.operator, self._offers_matrix = operator, operator._offers_matrix
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.apply(x).real

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y).real

    def as_diagonal(self) -> Scalar | None:
        values = self.operator.as_diagonal()
        return None if values is None else values.real

    def as_filter(self, example: Tensor) -> Filter | None:
        found = self.operator.as_filter(example)
        return found and on_reals(found)

    def as_matrix(self) -> Tensor:
        return self.operator.as_matrix().real
