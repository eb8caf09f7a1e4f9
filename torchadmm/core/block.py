"""One variable of a run, and what is set up for it whatever the penalty's scale."""

from torch import Tensor

from .._support.tensors import (
    Map,
    Scalar,
    Shape,
    filled,
    has_dimensions,
    largest,
    like,
    tensor_like,
)
from .._support.tracing import readable
from ..functions import Function
from ..linalg.cache import Memo, remembered
from ..operators import Diagonal, Operator
from ..operators.base import POWER_MARGIN, Normal, estimated_norm, number_of
from ..operators.estimates import diagonal_of, magnitudes
from ..operators.systems import Term, as_terms


class Block:
    """A prepared function f, and its operator A. W stands for the penalty's weights on the rows.

    Args:
        earlier: The block that it takes the place of, as when samples leave the batch.

    Attributes:
        example: An empty sample of the variable, which has `ndim` dimensions.
        number: The Python number that A is, or 0.
        memo: The results of its methods. They depend on A and not on f.
        set_up: What the solver of its subproblem keeps for every penalty.
    """

    def __init__(
        self, function: Function, operator: Operator, example: Tensor, earlier: "Block | None"
    ) -> None:
        self.function, self.operator = function, operator
        self.example, self.ndim = example, example.ndim
        self.number = number_of(operator) or 0.0
        self.memo: Memo = earlier.memo if earlier and earlier.operator is operator else Memo()
        self.set_up: Memo = earlier.set_up if earlier else Memo()

    def pieces(self) -> list[tuple[Function, Shape, Map]]:
        """f as terms of separate variables: one, unless `split` made it.

        Each comes with its shape, and a map from the block's tensors to its own part of them.
        """
        return self.function._pieces(tuple(self.example.shape))

    @remembered
    def product(self, x: Tensor) -> Tensor:
        """Ax. An iteration starts with the product that the last one ended with."""
        return self.operator.apply(x)

    @remembered
    def magnitudes(self) -> Operator:
        """|A|."""
        return magnitudes(self.operator, self.example)

    @remembered
    def is_entrywise(self) -> bool:
        """Whether A is diagonal."""
        return self.operator.as_diagonal() is not None

    @remembered
    def gram(self, W: Operator | None) -> list[Term]:
        """AᴴWA. Whether a diagonal is definite is read once here, and not in each layer."""
        if self.number and (W is None or W.as_diagonal() is not None):
            return [Term(self.number**2, W, True)]
        terms = as_terms(self._gram(W), self.example)
        return [term._replace(definite=True) if _has_no_zero(term) else term for term in terms]

    @remembered
    def gram_norm(self, W: Operator | None) -> tuple[Scalar, float]:
        """‖AᴴWA‖, and the factor by which that may be too high."""
        A, example, gram = self.operator, self.example, self._gram(W)
        values = gram.as_diagonal()
        if has_dimensions(values):
            return largest(tensor_like(values, example), self.ndim), 1.0
        if values is not None:
            return values, 1.0
        if W is not None:
            return estimated_norm(gram, example), POWER_MARGIN
        if type(A).norm is not Operator.norm:
            return like(A.norm(), example) ** 2, 1.0
        exact = gram.as_filter(example) is not None
        return estimated_norm(A, example) ** 2, 1.0 if exact else POWER_MARGIN**2

    @remembered
    def column_weights(self, W: Operator | None) -> Tensor:
        """The diagonal of AᴴWA, with a typical value in place of zeros."""
        A, example = self.operator, self.example
        if self.number and W is None:
            return tensor_like(self.number**2, example)
        gram = Normal(A, W) if A._offers_matrix else A._weighted_gram(W or Diagonal(1.0))
        return filled(tensor_like(diagonal_of(gram, example), example), self.ndim)

    @remembered
    def column_lengths(self, W: Operator | None) -> Tensor:
        """The units in which the variable's entries are comparable with the rows."""
        return self.column_weights(W).sqrt()

    def _gram(self, W: Operator | None) -> Operator:
        return self.operator.gram_operator() if W is None else self.operator._weighted_gram(W)


def _has_no_zero(term: Term) -> bool:
    values = None if term.operator is None else term.operator.as_diagonal()
    if not has_dimensions(values) or not readable(values):
        return False
    return bool(((term.scale * values).real > 0).all())
