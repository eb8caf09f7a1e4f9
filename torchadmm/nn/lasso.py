"""The lasso as a layer."""

from typing import Any

from .._support.parts import Weight, replace
from ..functions import L1, Function, NonNegative
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .sparse_coder import Coder


class Lasso(Coder):
    """Minimises ½‖Ax − y‖² + weight · ‖x‖₁ for each row y. The zeros of the result are exact.

    With m rows in A, this is scikit-learn's `Lasso(alpha=weight / m, fit_intercept=False)`.

    Args:
        dictionary: A, as an m × n matrix or an `Operator`. An `nn.Parameter` is trained.
        weight: A nonnegative number, or a tensor that broadcasts against x. An `nn.Parameter` is
            trained; the layer uses its absolute value, which `layer.weight` gives.
        nonnegative: Demand x ≥ 0.
        step: As in `solve`; by default it is chosen and tuned for each sample.
        iterations: Unroll so many iterations, of `ADMM()` by default, and differentiate through
            them. If None, solve to tolerance and differentiate implicitly.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        (..., m) to (..., n).

    Example:
        >>> ta.nn.Lasso(torch.eye(2), weight=1.0)(torch.tensor([3.0, 0.5])).round(decimals=3)
        tensor([2., 0.])
    """

    def __init__(
        self,
        dictionary: Any,
        weight: Any = 0.1,
        *,
        nonnegative: bool = False,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold_dictionary(dictionary)
        self._hold("weight", weight, Weight())
        self.nonnegative = nonnegative

    def _options(self) -> bool:
        return self.nonnegative

    def _penalty(self) -> Function:
        # The weight was checked when it was given; checking it again would read from the device.
        penalty = replace(L1(), weight=self.raw_weight)
        return penalty + NonNegative() if self.nonnegative else penalty
