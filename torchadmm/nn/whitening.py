"""A family of quadratic programs in the coordinates in which ADMM is fast on all of them.

The equalities are Ex = e, and the other rows are C. With x = E⁺e + Tz, a sample becomes:
minimise ½zᵀDz + gᵀz subject to l ≤ Bz ≤ u, where D is diagonal and B = SCT for a diagonal S.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.precision import ROUNDING, cast
from .._support.tensors import Scalar, norm, ratio
from ..linalg.equilibration import equilibration
from ..linalg.products import matmul
from ..linalg.rank import DEPENDENT

_LEAST_NOISE = 1e-10
"""Rows this close to dependent count as dependent, since files seldom hold all digits."""
_FIT = 1e4
"""The weight of the rows' values when z is read from them. At its square root, it also bounds
how much their rounding is amplified."""


class Whitened(NamedTuple):
    """Samples, one in each row. They are next to each other in memory, as short rows are slow.

    Attributes:
        slope: g.
        origin: E⁺e; NaN if the bounds cross, or differ in an equality.
        unit: What the objective was divided by.
    """

    slope: Tensor
    lower: Tensor
    upper: Tensor
    origin: Tensor
    unit: Scalar


class Whitening(nn.Module):
    """S gives each row unit length in the variables in which P is the identity.

    Where P is flat, its typical curvature stands in. T makes both D and BᵀB diagonal.

    Args:
        P: Symmetric and semidefinite, (n, n).
        A: (m, n).
        equalities: (m,), true for those rows.
        damping: See `LearnedQP`.

    Attributes:
        basis: T.
        rows: B, without its last columns where those are zero: the entries of z that no row sees.
        curvature: The diagonal of D.
        row_scales: The diagonal of S.
        particular: E⁺.
        shift: CE⁺, by which e moves the bounds.
        pull: TᵀPE⁺, so that g = Tᵀq + pull @ e.
        unconstrained: From g to Bz at the least objective, as far as that has curvature.
        is_linear: Whether D is zero, so that the objective has no scale of its own.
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

    def __init__(self, P: Tensor, A: Tensor, equalities: Tensor, damping: float) -> None:
        super().__init__()
        device, equal = A.device, equalities.cpu()
        # Rounding in the data must not pass for curvature, nor for a further equality.
        noise_of_P, noise_of_A = _noise(P.dtype, len(P)), max(_noise(A.dtype, 1), _LEAST_NOISE)
        P, A = (matrix.to("cpu", torch.float64) for matrix in (P, A))
        # Equilibrated, so that units have no say in the decisions on rank.
        sizes = torch.cat([A.abs(), P.diagonal().abs().sqrt()[None]])
        of_columns, of_rows = equilibration(A.square(), _geometric_scaling(sizes), P=P)
        even, C = of_rows[:, None] * A * of_columns, A[~equal]

        inverse, free = _eliminated(even[equal], noise_of_A)
        particular = of_columns[:, None] * inverse * of_rows[equal]
        white, curvature, is_curved = _whitened(
            of_columns[:, None] * P * of_columns, free, noise_of_P, damping
        )
        white = of_columns[:, None] * white

        # Of a row that the equalities fix, nothing but rounding is left.
        is_free = norm(even[~equal] @ free) > noise_of_A
        scales = torch.where(is_free, ratio(1.0, norm(C @ white)), of_rows[~equal])
        rows = (is_free * scales)[:, None] * C @ white
        turn, seen = _diagonalising(curvature, rows, noise_of_A)
        buffers = {
            "basis": white @ turn,
            "rows": rows @ turn[:, :seen],
            "curvature": curvature @ turn.square(),
            "row_scales": scales,
            "particular": particular,
            "shift": C @ particular,
            "pull": (white @ turn).T @ P @ particular,
            "unconstrained": -(is_curved * rows) @ torch.linalg.pinv(turn).T,
            "equal_rows": equal.nonzero()[:, 0],
            "other_rows": (~equal).nonzero()[:, 0],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous().to(device))
        self.is_linear = not self.curvature.any()

    def forward(self, q: Tensor, lower: Tensor, upper: Tensor) -> Whitened:
        """For samples in the rows of all three, at the precision of q."""
        slope, origin = _times(self.basis.mT, q), q.new_zeros(())
        are_equal: Tensor | bool = True
        if len(self.equal_rows):
            low, high = (bound.index_select(-1, self.equal_rows) for bound in (lower, upper))
            e = (low + high) / 2
            rounding = ROUNDING * torch.finfo(q.dtype).eps * e.abs()
            are_equal = ((high - low).abs() <= rounding).all(-1, keepdim=True)
            slope, origin = slope + _times(self.pull, e), _times(self.particular, e)
            shift = _times(self.shift, e)
            lower, upper = (b.index_select(-1, self.other_rows) - shift for b in (lower, upper))
        origin = torch.where((lower <= upper).all(-1, keepdim=True) & are_equal, origin, torch.nan)
        scales = cast(self.row_scales, q.dtype)
        lower, upper = ((bound * scales).T.contiguous().T for bound in (lower, upper))
        if not (self.is_linear and self.rows.numel()):
            return Whitened(slope, lower, upper, origin, 1.0)
        cost = norm(slope)[:, None] / slope.shape[-1] ** 0.5
        unit = torch.where(cost > 0, cost, 1.0) / _typical_bound(lower, upper)
        return Whitened(slope / unit, lower, upper, origin, unit)

    def unconstrained_rows(self, samples: Whitened) -> Tensor:
        return _times(self.unconstrained, samples.slope)

    def variable(self, samples: Whitened, values: Tensor, multiplier: Tensor) -> Tensor:
        """The z with Bz = values: it minimises the Lagrangian plus _FIT · ½‖Bz − values‖².

        So the multiplier decides only what the rows hardly see.
        """
        unseen = len(self.curvature) - self.rows.shape[1]
        rows = nn.functional.pad(self.rows, (0, unseen))
        curvature = cast(self.curvature + _FIT * rows.square().sum(0), values.dtype)
        return (_times(rows.mT, multiplier.add(values, alpha=_FIT)) - samples.slope) / curvature

    def point(self, samples: Whitened, z: Tensor) -> Tensor:
        """x."""
        return samples.origin + _times(self.basis, z)

    def multiplier(self, samples: Whitened, own: Tensor, gradient: Tensor, A: Tensor) -> Tensor:
        """The λ with Aᵀλ = Px + q, from that gradient and from the multiplier of B."""
        whole = own.new_zeros(own.shape[0], len(A))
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


def _typical_bound(lower: Tensor, upper: Tensor) -> Tensor:
    """The lower quartile of the rows' least bounds that are not zero. Many others may be loose."""
    sizes = torch.minimum(*(torch.where(b == 0, torch.inf, b.abs()) for b in (lower, upper)))
    count = (sizes < torch.inf).sum(-1, keepdim=True)
    return torch.where(count > 0, sizes.sort().values.gather(-1, count // 4), 1.0)


def _noise(dtype: torch.dtype, size: int) -> float:
    """The relative singular value that rounding, in the data or in a factorisation, could fake."""
    return DEPENDENT * max(torch.finfo(dtype).eps, size * torch.finfo(torch.float64).eps)


def _geometric_scaling(sizes: Tensor) -> Tensor:
    """The columns' factors that, with some for the rows, bring the logarithms nearest to zero."""
    beside = torch.minimum(sizes.amax(0), sizes.amax(1, keepdim=True))
    counts = (sizes > _LEAST_NOISE * beside).double()
    logs, shares = sizes.where(counts > 0, 1).log(), ratio(counts, counts.sum(1, keepdim=True))
    normal = counts.sum(0).diag() - counts.T @ shares
    inverse = torch.linalg.pinv(normal, atol=_LEAST_NOISE, hermitian=True)
    factors: Tensor = (inverse @ (logs.sum(1) @ shares - logs.sum(0))).exp()
    return factors


def _eliminated(equalities: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Their pseudo-inverse, and an orthonormal basis of what they leave free."""
    left, values, right = torch.linalg.svd(equalities)
    rank = _rank(values, noise)
    return right[:rank].T @ (left[:, :rank] / values[:rank]).T, right[rank:].T


def _whitened(P: Tensor, free: Tensor, noise: float, damping: float) -> tuple[Tensor, ...]:
    """A basis of the same space in which P is diagonal; that diagonal; and where it is not flat."""
    values, vectors = torch.linalg.eigh(free.T @ P @ free)
    top = torch.linalg.matrix_norm(P, 2)
    is_curved = values > noise * top
    typical = values[is_curved].log().mean().exp().nan_to_num(1.0)
    metric = torch.where(is_curved, values, typical) + damping * top * is_curved.any()
    # What float32 makes look flat may be the user's own curvature, so the problem keeps it.
    is_kept = (values > _noise(torch.float64, len(P)) * top) & is_curved.any()
    return free @ vectors * metric.rsqrt(), is_kept * values / metric, is_curved


def _diagonalising(curvature: Tensor, rows: Tensor, noise: float) -> tuple[Tensor, int]:
    """A basis in which both are diagonal and add up to I, and how much of it the rows see.

    It leaves out what has no curvature and meets no row: along that, x stays at the origin.
    """
    both = torch.cat([curvature.sqrt().diag(), rows])
    left, values, right = torch.linalg.svd(both, full_matrices=False)
    rank = _rank(values, noise)
    _, shares, turn = torch.linalg.svd(left[len(curvature) :, :rank])
    return right[:rank].T / values[:rank] @ turn.T, _rank(shares, noise)


def _rank(singular_values: Tensor, noise: float) -> int:
    return int((singular_values > noise * singular_values[:1].sum()).sum())
