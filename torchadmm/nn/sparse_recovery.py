"""An unrolled network for sparse recovery."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.conversion import as_variable
from .._support.errors import whole_number
from .._support.precision import ROUNDING, cast, epsilon
from .._support.rounding import full_precision
from .._support.tensors import norm, ratio, squared
from .._support.tracing import readable, tracked
from ..core.problem import Problem
from ..functions import LeastSquares
from ..linalg.decompositions import svdvals
from ..linalg.products import matmul, matvec
from ..operators import Dense, Diagonal, Operator
from ..steps import Step
from ..unrolling.unrolled import Unrolled
from .layer import as_output
from .matching import CorrelatedStep, SparseStep, first_state
from .reweighting import Reweighting
from .signal_priors import Correlated, SpikeAndSlabs
from .thresholding import Thresholding

_NO_ERROR = 1e-16
_NO_COLUMN = 1e-12
"""A column below this share of the longest is rounding, and in no other unit."""
_COHERENT = 0.6
"""The cosine between a typical column and the nearest other, from which matching misleads."""
_DETERMINED = 0.1
"""Unless the matrix is tall, and with unit columns has no singular value below this."""


class _Estimates(NamedTuple):
    """The x of each layer that was asked for, and the squared error that the last one expects."""

    signals: Tensor
    variance: Tensor | None


class SparseRecovery(Thresholding):
    """Recovers x from measurements y = Ax + noise. Train it with `torchadmm fit`.

    By default each layer is one iteration of `SymmetricADMM`, with a learned prior as its second
    prox. It estimates each sample's noise and density, and matches the penalty to those. The output
    scales with the input. The layers differ, so there is no convergence guarantee.

    Args:
        matrix: A, of shape (m, n). Its columns need not have unit length. Scale its rows to the
            same noise or, if there is none, to the same length.
        depth: The number of layers.
        step: A two-block step to start each layer from, or an `Unrolled` of that depth. Its penalty
            is then learned and not matched, and its prior is a learned threshold. So it is, too,
            if `matrix` or `basis` is learned, or if their columns are coherent.
        basis: Shape (n, k), if it is c in x = basis @ c that is sparse.
        per_coefficient: With thresholds: learn one, and a scale, for each coefficient, and how they
            follow the sizes of the other coefficients.
        reweighted: In place of ADMM's layers, use ones with a penalty for each entry. They are far
            more accurate for coherent matrices, but each inverts an m × m matrix for each sample.
            `step` is then None.
        real: x is real, although the matrix is complex.
        covariance: The mean of xxᴴ, of shape (n, n), for signals that are correlated and not
            sparse. Its inverse is the x-step's proximal matrix, so the untrained network is the
            linear estimate, under the noise that each sample seems to have.

    Shape:
        (..., m) to (..., n).
    """

    covariance: Tensor | None
    prior: Any
    calibration: Tensor

    def __init__(
        self,
        matrix: Any,
        depth: int = 16,
        *,
        step: Step | Unrolled | None = None,
        basis: Any = None,
        per_coefficient: bool = False,
        reweighted: bool = False,
        real: bool = False,
        covariance: Any = None,
    ) -> None:
        super().__init__()
        matrix = _as_matrix(matrix, "matrix")
        self._hold("matrix", matrix)
        size = matrix.shape[1]
        for name, given in (("basis", basis), ("covariance", covariance)):
            value = None if given is None else _as_matrix(given, name).to(matrix.device)
            if value is not None and len(value) != size:
                raise ValueError(
                    f"{name} must have {size} rows, one for each column of matrix; "
                    f"got shape {tuple(value.shape)}"
                )
            if value is not None and real and value.is_complex():
                raise ValueError(f"real=True needs a real {name}")
            self._hold(name, value)
        self.depth, self.per_coefficient = whole_number(depth, "depth"), per_coefficient
        self.reweighted, self.real, self.prior = reweighted, real, None

        has_thresholds = step is not None or per_coefficient
        if reweighted and has_thresholds:
            raise ValueError("reweighted=True takes neither a step nor per_coefficient")
        if covariance is not None and (has_thresholds or reweighted or basis is not None):
            raise ValueError("covariance takes no step, basis, per_coefficient or reweighted")
        if reweighted:
            self.step, self.reweighting = None, Reweighting(depth).to(self.matrix.real)
        elif has_thresholds or (covariance is None and not self._suits_matching()):
            self._make_thresholds(step)
            return
        else:
            self._make_matched()
        self.register_buffer("calibration", self.matrix.real.new_tensor([0.0, 1.0]))

    def _suits_matching(self) -> bool:
        """One penalty for all entries needs a fixed dictionary of nearly orthogonal columns."""
        if list(self.parameters()):
            return False
        columns = self._columns(self._real_form(), torch.float32)
        if not readable(columns):
            return True
        (m, n), unit = columns.shape, columns * ratio(1.0, norm(columns.mT))
        overlaps = matmul(unit[:, :: math.ceil(n / 256)].mH, unit).abs()
        nearest = overlaps.topk(min(n, 2)).values[:, -1].median()
        by_chance = math.sqrt(2 * math.log(n + 1) / m)
        if n == 1 or nearest < max(_COHERENT, 1.3 * by_chance):
            return True
        return m > n and bool(svdvals(unit)[-1] > _DETERMINED)

    def _make_matched(self) -> None:
        covariance, depth, example = self.covariance, self.depth, self.matrix.real
        if covariance is None:
            self.prior = SpikeAndSlabs((self.matrix if self.basis is None else self.basis).shape[1])
        else:
            _check_covariance(covariance)
            self.prior = Correlated(covariance, depth)
        kind = SparseStep if covariance is None else CorrelatedStep
        self.step = Unrolled([kind(k, depth) for k in range(depth)], depth).to(example.device)
        self.prior.to(example.device)

    def forward(self, y: Any, *, all_layers: bool = False) -> Tensor:
        """The estimate of x or, if `all_layers`, each layer's, stacked along a first dimension."""
        y = self._checked(y)
        with full_precision():
            x = self._estimates(y, all_layers).signals
        return as_output(x if all_layers else x[0], y.real if self.real else y)

    def recover(self, y: Any) -> tuple[Tensor, Tensor]:
        """The estimate of x and, for each sample, one of its error ‖x̂ − x‖ / ‖x̂‖.

        That is the posterior's own, which `torchadmm fit` calibrates on held-out signals. Layers
        with thresholds have none, and give NaN.
        """
        y = self._checked(y)
        with full_precision():
            (x,), variance = self._estimates(y, False)
        output = as_output(x, y.real if self.real else y)
        if variance is None:
            return output, torch.nan * norm(x)
        logs = (ratio(variance, squared(x).sum(-1)) + _NO_ERROR).log() / 2
        offset, slope = self.calibration.to(logs.dtype).unbind()
        return output, (offset + slope * logs).exp()

    def adapt(self, examples: Any) -> None:
        """Start a sparse prior from example signals, one a row. Other layers have none."""
        if self.prior is not None and self.covariance is None:
            codes = cast(_as_matrix(examples, "examples"), torch.float32, self.matrix.device)
            columns = self._columns(self._real_form(), torch.float32)
            if self.basis is not None:
                codes = matvec(torch.linalg.pinv(cast(self.basis, torch.float32)), codes)
            self.prior.adapt(codes * norm(columns.mT))

    def _checked(self, y: Any) -> Tensor:
        target = LeastSquares(1.0, y).target
        if target.shape[-1:] != self.matrix.shape[:1]:
            raise ValueError(
                f"y must end in shape {tuple(self.matrix.shape[:1])}, to match the rows of matrix; "
                f"got {tuple(target.shape)}"
            )
        return target

    def _real_form(self) -> Tensor:
        """For real signals, a complex matrix is its real part above its imaginary one."""
        A = self.matrix
        return torch.cat([A.real, A.imag]) if self.real and A.is_complex() else A

    def _synthesis(self) -> Tensor | None:
        """From the prior's coordinates to x."""
        return self.basis if self.covariance is None else self.prior.root

    def _columns(self, matrix: Tensor, dtype: torch.dtype) -> Tensor:
        columns, synthesis = cast(matrix, dtype), self._synthesis()
        return columns if synthesis is None else matmul(columns, cast(synthesis, dtype))

    def _rounding(self, matrix: Tensor, lengths: Tensor) -> Tensor:
        """The length of a column that should be zero. Scaled up, it would fit the noise."""
        least = _NO_COLUMN * lengths.max()
        if self.basis is None:
            return least
        eps = ROUNDING * max(epsilon(t) for t in (matrix, self.basis, lengths))
        return least.maximum(eps * norm(matrix, 2) * norm(self.basis.mT) / len(self.basis) ** 0.5)

    def _estimates(self, y: Tensor, all_layers: bool) -> _Estimates:
        inexact = y.is_floating_point() or y.is_complex()
        dtype = torch.promote_types((y if inexact else self.matrix).real.dtype, torch.float32)
        matrix, synthesis, y = self._real_form(), self._synthesis(), cast(y, dtype)
        if self.real and self.matrix.is_complex():
            y = torch.cat([y.real, y.imag if y.is_complex() else 0 * y], -1)
        elif self.real:
            y = y.real
        columns = self._columns(matrix, dtype)
        # The dictionary's columns get unit or learned length; under a covariance, on average.
        lengths = norm(columns.mT)
        if self.covariance is None:
            lengths = lengths * (lengths > self._rounding(matrix, lengths))
        else:
            lengths = lengths.square().mean().sqrt()
        scales = ratio(1.0, lengths)
        scales = scales * self.log_scales.to(dtype).exp() if self.per_coefficient else scales

        if self.reweighted:
            codes, variance = self.reweighting(columns * scales, y)
        else:
            # As a product, it keeps its factorisation. torch.compile cannot follow the sign @.
            dictionary: Operator = Dense(matrix)
            for factor in [*([] if synthesis is None else [synthesis]), Diagonal(scales)]:
                dictionary = dictionary.__matmul__(factor)
            if self.prior is None:
                codes, variance = self._thresholded(LeastSquares(dictionary, y)), None
            else:
                is_complex = columns.is_complex() and not y.is_complex()
                codes, variance = self._matched(dictionary, y + 0j if is_complex else y, all_layers)

        x = scales * torch.stack(list(codes if all_layers else codes[-1:]))
        x = x if synthesis is None else matvec(cast(synthesis, dtype), x)
        if variance is None:
            return _Estimates(x, None)
        units = scales if self.basis is None else scales * norm(cast(self.basis, dtype).mT)
        return _Estimates(x, (variance * units.square()).sum(-1))

    def _matched(
        self, dictionary: Operator, y: Tensor, all_layers: bool
    ) -> tuple[list[Tensor], Tensor]:
        if tracked(self.matrix, self.basis):
            raise ValueError("matched layers have no derivative in their matrix; give a step")
        scale, (size,) = norm(y)[..., None] / math.sqrt(y.shape[-1]), dictionary.in_shape or ()
        # Any rows will do for a sample of zeros. ONNX drops the floors that would let zeros pass.
        rows = (y * ratio(1.0, scale) + (scale == 0)).reshape(-1, y.shape[-1])
        problem = Problem([LeastSquares(dictionary, rows), self.prior]).to(scale.dtype)
        found = self.step(problem, first_state(rows, size), all_layers=all_layers)
        states, shape = found if all_layers else [found], (*y.shape[:-1], size)
        block = int(self.covariance is None)
        codes = [state.blocks[block].reshape(shape) * scale for state in states]
        return codes, states[-1].error.reshape(shape) * scale.square()

    def _constructor_arguments(self) -> dict[str, Any]:
        arguments = super()._constructor_arguments()
        return arguments if self.prior is None else arguments | {"step": None}


def _check_covariance(covariance: Tensor) -> None:
    if covariance.shape[0] != covariance.shape[1]:
        raise ValueError(f"covariance must be square; got shape {tuple(covariance.shape)}")
    asymmetry, variances = (covariance - covariance.mH).abs().max(), covariance.diagonal().real
    if asymmetry > 1e-4 * variances.max() or variances.min() < 0 or not variances.any():
        raise ValueError("covariance must be symmetric, positive semidefinite and not zero")


def _as_matrix(value: Any, name: str) -> Tensor:
    matrix = LeastSquares(1.0, value).target
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"{name} must have two dimensions; got shape {tuple(matrix.shape)}")
    if not matrix.is_meta and not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return as_variable(matrix, name)
