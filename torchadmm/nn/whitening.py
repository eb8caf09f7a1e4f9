"""A family of quadratic programs in the coordinates in which ADMM is fast on all of them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.precision import ROUNDING, cast
from .._support.tensors import Scalar, norm, ratio
from ..core.problem import Problem
from ..functions import Box, Quadratic
from ..linalg.products import matmul
from ..linalg.rank import DEPENDENT

_SWEEPS = 10
"""Of Ruiz's equilibration, which keeps the variables' units out of the decisions on rank."""
_INFINITE = 1e19
"""Files hold bounds such as 1e20 in the place of infinity."""
_FIT = 1e4
"""The weight of the rows' values when z is read from them. At its square root, it also bounds
how much their rounding is amplified."""


class Whitened(NamedTuple):
    """Samples as: minimise ½ Σ curvature z² + slopeᵀz subject to lower ≤ rows @ z ≤ upper.

    The samples are in the rows, but next to each other in memory, which is faster for short rows.

    Attributes:
        origin: The x at z = 0, which meets the equalities. NaN if the bounds are not of the family.
        unit: What the objective was divided by.
    """

    slope: Tensor
    lower: Tensor
    upper: Tensor
    origin: Tensor
    unit: Scalar


class Whitening(nn.Module):
    """Eliminates the equalities by x = origin + basis @ z, and scales the other rows.

    Each gets unit length in the variables in which P is the identity. Where P is flat, its typical
    curvature stands in. z is then turned so that both P and the rows' Gram matrix are diagonal.

    Args:
        P: Symmetric and semidefinite, (n, n).
        A: (m, n).
        equalities: (m,), true for those rows.

    Attributes:
        rows: The inequalities, on the first entries of z. They do not see the others.
        curvature: Of each entry of z.
        is_linear: Whether no curvature is left, so that the objective has no scale of its own.
    """

    basis: Tensor
    rows: Tensor
    curvature: Tensor
    row_scales: Tensor
    particular: Tensor
    shift: Tensor
    pull: Tensor
    unconstrained: Tensor
    equal_rows: Tensor
    other_rows: Tensor

    def __init__(self, P: Tensor, A: Tensor, equalities: Tensor) -> None:
        super().__init__()
        device, equal = A.device, equalities.cpu()
        # Rounding in the data must not pass for curvature, nor for a further equality.
        noise_of_P, noise_of_A = (_noise(matrix) for matrix in (P, A))
        P, A = (matrix.to("cpu", torch.float64) for matrix in (P, A))
        units, sizes = _equilibration(P, A)
        particular, free = _eliminated((sizes[:, None] * A * units)[equal], noise_of_A)
        particular, C = units[:, None] * particular * sizes[equal], A[~equal]
        # A row that the equalities fix has nothing left but rounding.
        is_free = norm(C * units @ free) > noise_of_A * norm(C * units)
        white, curved = _whitened(units[:, None] * P * units, free, noise_of_P)
        white = units[:, None] * white
        scales = torch.where(is_free, ratio(1.0, norm(C @ white)), sizes[~equal])
        rows = (is_free * scales)[:, None] * C @ white
        turn, seen = _diagonalising(curved, rows, noise_of_A)
        basis, curvature = white @ turn, curved @ turn.square()
        values = {
            "basis": basis,
            "rows": rows @ turn[:, :seen],
            "curvature": curvature * (curvature > noise_of_A),
            "row_scales": scales,
            "particular": particular,
            "shift": C @ particular,
            "pull": basis.T @ P @ particular,
            "unconstrained": -(curved * rows) @ torch.linalg.pinv(turn).T,
            "equal_rows": equal.nonzero()[:, 0],
            "other_rows": (~equal).nonzero()[:, 0],
        }
        for name, value in values.items():
            self.register_buffer(name, value.contiguous().to(device))
        self.is_linear = not self.curvature.any()

    def forward(self, q: Tensor, lower: Tensor, upper: Tensor) -> Whitened:
        """For samples in the rows of all three, at the precision of q."""
        slope, origin = _times(self.basis.mT, q), q.new_zeros(())
        is_sound = (lower <= upper).all(-1, keepdim=True)
        if len(self.equal_rows):
            low, high = (bound.index_select(-1, self.equal_rows) for bound in (lower, upper))
            value = (low + high) / 2
            rounding = ROUNDING * torch.finfo(q.dtype).eps * value.abs().amax(-1, keepdim=True)
            are_equal = ((high - low).abs() <= rounding).all(-1, keepdim=True)
            slope, origin = slope + _times(self.pull, value), _times(self.particular, value)
            shift = _times(self.shift, value)
            lower, upper = (b.index_select(-1, self.other_rows) - shift for b in (lower, upper))
            is_sound = are_equal & (lower <= upper).all(-1, keepdim=True)
        scales = cast(self.row_scales, q.dtype)
        lower, upper = ((bound * scales).T.contiguous().T for bound in (lower, upper))
        unit: Scalar = 1.0
        if self.is_linear:
            unit = ratio(_typical(slope), _typical(torch.cat([lower, upper], -1)), 1.0)
            unit = torch.where(unit > 0, unit, 1.0)
            slope = slope / unit
        return Whitened(slope, lower, upper, torch.where(is_sound, origin, torch.nan), unit)

    def unconstrained_rows(self, samples: Whitened) -> Tensor:
        """Their values where the objective is least, as far as it has curvature."""
        return _times(self.unconstrained, samples.slope)

    def problem(self, samples: Whitened) -> Problem:
        """In the entries of z that the rows see."""
        seen = self.rows.shape[1]
        objective = Quadratic(self.curvature[:seen], samples.slope[:, :seen])
        return Problem([objective, Box(samples.lower, samples.upper)], [self.rows, -1.0])

    def variable(self, samples: Whitened, values: Tensor, multiplier: Tensor) -> Tensor:
        """The z that gives the rows these values. What they hardly see, the multiplier decides."""
        unseen = len(self.curvature) - self.rows.shape[1]
        rows = nn.functional.pad(self.rows, (0, unseen))
        stiffness = cast(self.curvature + _FIT * rows.square().sum(0), values.dtype)
        return (_times(rows.mT, multiplier.add(values, alpha=_FIT)) - samples.slope) / stiffness

    def point(self, samples: Whitened, z: Tensor) -> Tensor:
        """x."""
        return samples.origin + _times(self.basis, z)

    def multiplier(self, samples: Whitened, own: Tensor, gradient: Tensor, A: Tensor) -> Tensor:
        """That of all rows of A, from that of the whitened ones and the objective's gradient."""
        whole = own.new_zeros(len(own), len(A))
        whole[:, self.other_rows] = own * samples.unit * cast(self.row_scales, own.dtype)
        whole[:, self.equal_rows] = _times(self.particular.mT, gradient - _times(A.mT, whole))
        return whole

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        # The ranks may have come out otherwise where it was made, as they do at another precision.
        curvature, rows = (state_dict.get(prefix + name) for name in ("curvature", "rows"))
        if curvature is not None and rows is not None:
            (n, equal), m, size = self.particular.shape, len(self.rows), curvature.numel()
            shapes = {
                "basis": (n, size),
                "rows": (m, min(rows.shape[-1], size)),
                "curvature": (size,),
                "pull": (size, equal),
                "unconstrained": (m, size),
            }
            for name, shape in shapes.items():
                if getattr(self, name).shape != shape:
                    self.register_buffer(name, getattr(self, name).new_zeros(shape))
            self.is_linear = not curvature.any()
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return matmul(cast(matrix, vectors.dtype), vectors.T).T


def _typical(values: Tensor) -> Tensor:
    """A mean of each sample's finite sizes that neither zeros nor a few loose bounds decide."""
    counts = (values.abs() < _INFINITE) & (values != 0)
    roots = (torch.where(counts, values, 1.0).abs().sqrt() * counts).sum(-1, keepdim=True)
    return (roots / counts.sum(-1, keepdim=True).clamp(min=1)).square()


def _noise(matrix: Tensor) -> float:
    """The relative singular value that its rounding, or that of a factorisation, could fake."""
    own = torch.finfo(matrix.dtype if matrix.is_floating_point() else torch.float64).eps
    return DEPENDENT * max(own, max(matrix.shape) * torch.finfo(torch.float64).eps)


def _equilibration(P: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
    """Factors for the variables and for the rows, that even out the columns of P and A."""
    units, sizes = P.new_ones(len(P)), A.new_ones(len(A))
    for _ in range(_SWEEPS):
        scaled = sizes[:, None] * A * units
        curvature = units[:, None] * P * units
        curvature = curvature * ratio(1.0, curvature.diagonal().mean())
        columns = norm(torch.cat([curvature, scaled]).mT)
        units = units * ratio(1.0, columns.sqrt(), 1.0)
        sizes = ratio(1.0, norm(A * units), 1.0)
    return units, sizes


def _eliminated(equalities: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Their pseudo-inverse, and an orthonormal basis of what they leave free."""
    left, values, right = torch.linalg.svd(equalities)
    rank = _rank(values, noise)
    return right[:rank].T @ (left[:, :rank] / values[:rank]).T, right[rank:].T


def _whitened(P: Tensor, free: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """A basis of the same space in which P is diagonal, and that diagonal: 1, or 0 where flat."""
    values, vectors = torch.linalg.eigh(free.T @ P @ free)
    curved = values > noise * torch.linalg.matrix_norm(P, 2)
    typical = values[curved].log().mean().exp().nan_to_num(1.0)
    return free @ vectors * torch.where(curved, values, typical).rsqrt(), curved.double()


def _diagonalising(curvature: Tensor, rows: Tensor, noise: float) -> tuple[Tensor, int]:
    """A basis in which both are diagonal and add up to I, and how much of it the rows see.

    It leaves out what has no curvature and meets no row: along that, x stays at the origin.
    """
    left, values, right = torch.linalg.svd(torch.cat([curvature.diag(), rows]), full_matrices=False)
    rank = _rank(values, noise)
    _, shares, turn = torch.linalg.svd(left[len(curvature) :, :rank])
    return right[:rank].T / values[:rank] @ turn.T, _rank(shares, noise)


def _rank(singular_values: Tensor, noise: float) -> int:
    return int((singular_values > noise * singular_values[:1].sum()).sum())
