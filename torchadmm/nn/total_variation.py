"""Total-variation denoising and deblurring as a layer."""

from typing import Any, Self

import torch
from torch import Tensor

from .._support.conversion import as_tensor
from .._support.errors import one_of, whole_number
from .._support.parts import Weight, replace
from .._support.tensors import Map, Scalar, Shape, broadcast
from ..core.problem import Problem
from ..core.state import State
from ..functions import L1, Function, GroupL1, LeastSquares, Polyhedral, Zero
from ..functions.base import Separable
from ..operators import Convolution, Crop, FiniteDifference
from ..operators.filters import frame_of, inside
from ..operators.stack import Stack
from ..solver.solution import Solution
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .deferred import deferred
from .layer import Layer, as_output


class _Inside(Function, declares={}):
    """A penalty on periodic differences that ignores those which wrap around.

    That gives open boundaries while the FFT still solves the other block.
    """

    weak_convexity = 0.0
    _has_entry_values = True
    _counted: Tensor

    def __init__(self, penalty: Function, size: Shape) -> None:
        self.penalty, self.size = penalty, size
        self.ndim, self.separable = len(size) + 1, penalty.separable

    def _prepared_for(self, example: Tensor) -> Self:
        return replace(super()._prepared_for(example), _counted=inside(self.size, example))

    def _values(self, x: Tensor) -> Tensor:
        return self.penalty._values(x * self._counted)

    def as_polyhedral(self) -> Polyhedral | None:
        found = self.penalty.as_polyhedral()
        return found and Polyhedral(weight=found.weight * self._counted)

    def prox_map(self, t: Scalar) -> Map:
        near = self.penalty.prox_map(t)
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
        kernel: The blur, centred on its entry `size // 2`. None denoises.
        isotropic: Sum the lengths of the gradients; otherwise, their absolute components.
        periodic: Count the differences across the edges too.
        step: See `Lasso`.
        iterations: See `Lasso`.
        tol: As in `solve`.
        max_iterations: As in `solve`.
        boundary: Of the blur. "circular" wraps around. With "unknown", as for any photograph, the
            scene goes on beyond the frame, and is recovered with it (Almeida and Figueiredo,
            "Deconvolving Images with Unknown Boundaries Using the Alternating Direction Method of
            Multipliers", 2013). The layer returns the frame, and `solve` the whole scene.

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
        boundary: str = "circular",
    ) -> None:
        super().__init__(step, iterations, tol, max_iterations)
        self._hold("weight", weight, Weight())
        self._hold("kernel", kernel)
        self.ndim, self.isotropic, self.periodic = whole_number(ndim, "ndim"), isotropic, periodic
        self.boundary = one_of(boundary, "boundary", "circular", "unknown")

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
        frame = self._frame(y)
        shape = tuple(map(int, y.shape[-ndim:])) if frame is None else frame.in_shape
        differences, grouped = FiniteDifference(shape), self.isotropic and ndim > 1
        penalty = deferred(_penalty, weight, ndim, grouped, frame)
        penalty = penalty if self.periodic else _Inside(penalty, shape)
        if frame is None:
            fit = LeastSquares(1.0 if self.kernel is None else Convolution(self.kernel, shape), y)
            return Problem([fit, penalty], [differences, -1.0])
        # With a copy of the blurred scene, the FFT still solves the first block.
        stack = Stack([Convolution(self.kernel, shape), differences], shape)
        copies = Separable([LeastSquares(frame, y), penalty], stack.shapes)
        return Problem([Zero(), copies], [stack, -1.0])

    def forward(self, y: Any, *, start: State | None = None) -> Tensor:
        y = as_tensor(y, "y")
        x, frame = self._state(self.problem(y), y, start).x, self._frame(y)
        return as_output(x if frame is None else frame.apply(x).contiguous(), y)

    def solve(self, y: Any, start: State | None = None) -> Solution:
        """The whole `Solution`, with its gradients. Its state is a `start` for a later call."""
        y = as_tensor(y, "y")
        return self._solution(self.problem(y), y, start)

    def _frame(self, y: Tensor) -> Crop | None:
        """From the scene to what y shows of it, if they differ."""
        if self.boundary == "circular" or self.kernel is None:
            return None
        size, blur = tuple(map(int, y.shape[-self.ndim :])), self.kernel.shape[-self.ndim :]
        if len(blur) < self.ndim:
            raise ValueError(f"kernel must have {self.ndim} dimensions; got {tuple(blur)}")
        return frame_of(tuple(n + int(k) - 1 for n, k in zip(size, blur, strict=True)), size)


def _penalty(weight: Tensor, ndim: int, grouped: bool, frame: Crop | None) -> Function:
    weight = weight if frame is None else _continued(weight, frame)
    weight = weight.unsqueeze(-ndim - 1) if weight.ndim > ndim else weight
    return replace(GroupL1(dim=-ndim - 1) if grouped else L1(), weight=weight)


def _continued(weight: Tensor, frame: Crop) -> Tensor:
    """A weight for each pixel keeps its outermost values beyond the frame."""
    for dim in range(-min(weight.ndim, len(frame.start)), 0):
        if weight.shape[dim] > 1:
            places = torch.arange(frame.in_shape[dim], device=weight.device) - frame.start[dim]
            weight = weight.index_select(dim, places.clamp(0, weight.shape[dim] - 1))
    return weight
