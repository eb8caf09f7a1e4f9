"""Total-variation denoising and deblurring as a layer."""

from typing import Any, Self

from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import whole_number
from .._support.parts import Weight, replace
from .._support.tensors import Map, Scalar, Shape, broadcast
from ..core.problem import Problem
from ..core.state import State
from ..functions import L1, Function, GroupL1, LeastSquares, Polyhedral
from ..functions.base import polyhedral, prox_map, value_terms
from ..operators import Convolution, FiniteDifference
from ..operators.filters import inside
from ..solver.solution import Solution
from ..solver.unrolled import Unrolled
from ..steps import Step
from .layer import Layer, as_output


class _Inside(Function, declares={}):
    """A penalty on periodic differences that ignores those which wrap around.

    That gives open boundaries while the FFT still solves the other block.
    """

    weak_convexity = 0.0
    _counted: Tensor

    def __init__(self, penalty: Function, size: Shape) -> None:
        self.penalty, self.size = penalty, size
        self.ndim, self.separable = len(size) + 1, penalty.separable

    def prepared_for(self, example: Tensor) -> Self:
        return replace(super().prepared_for(example), _counted=inside(self.size, example))

    def entry_values(self, x: Tensor) -> Tensor:
        return value_terms(self.penalty, x * self._counted)

    def as_polyhedral(self) -> Polyhedral | None:
        found = polyhedral(self.penalty)
        return found and Polyhedral(weight=found.weight * self._counted)

    def prox_map(self, t: Scalar) -> Map:
        near = prox_map(self.penalty, t)
        assert near is not None
        ignored = 1 - self._counted
        return lambda v: near(v * self._counted).addcmul(v, ignored)


class TotalVariation(Layer):
    """Minimises ½‖kernel * x − y‖² + weight · TV(x) for each signal or image y, by FFT.

    Without a kernel this is scikit-image's `denoise_tv_chambolle(y, weight)`. Channels count as
    batch dimensions.

    Args:
        weight: As in `Lasso`; a tensor broadcasts against y.
        ndim: 1 for signals, 2 for images, 3 for volumes.
        kernel: The blur, a circular convolution centred on its entry `size // 2`. None denoises.
        isotropic: Sum the lengths of the gradients; otherwise, their absolute components.
        periodic: Count the differences across the edges too.
        step: See `Lasso`.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.

    Shape:
        The input's, whose last `ndim` dimensions are one sample.
    """

    def __init__(
        self,
        weight: Any = 0.1,
        ndim: int = 2,
        *,
        kernel: Any = None,
        isotropic: bool = True,
        periodic: bool = False,
        step: Step | Unrolled | None = None,
        iterations: int | None = None,
        tol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold("weight", weight, Weight())
        self._hold("kernel", kernel)
        self.ndim, self.isotropic, self.periodic = whole_number(ndim, "ndim"), isotropic, periodic

    def problem(self, y: Any) -> Problem:
        """The problem that the layer solves for `y`, to pass to `solve`."""
        y, weight, ndim = as_tensor(y, "y"), self.raw_weight, self.ndim
        if y.ndim < ndim:
            raise ValueError(
                f"y must have at least ndim={ndim} dimensions; got shape {tuple(y.shape)}. "
                "Signals need ndim=1."
            )
        if broadcast(weight.shape, y.shape) is None:
            raise ValueError(
                f"weight of shape {tuple(weight.shape)} must broadcast against y, {tuple(y.shape)}"
            )
        shape = tuple(map(int, y.shape[-ndim:]))
        differences = FiniteDifference(shape)
        penalty: Function = GroupL1(dim=-ndim - 1) if self.isotropic and ndim > 1 else L1()
        penalty = replace(
            penalty, weight=weight.unsqueeze(-ndim - 1) if weight.ndim > ndim else weight
        )
        fit = LeastSquares(1.0 if self.kernel is None else Convolution(self.kernel, shape), y)
        penalty = penalty if self.periodic else _Inside(penalty, shape)
        return Problem([fit, penalty], [differences, -1.0])

    def forward(self, y: Any, *, start: State | None = None) -> Tensor:
        y = as_tensor(y, "y")
        state = self._state(self.problem(y), y, start)
        return as_output(state.x, y)

    def solve(self, y: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        y = as_tensor(y, "y")
        return self._solution(self.problem(y), y, start)
