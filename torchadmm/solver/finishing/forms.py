"""A problem as ½zᵀGz − cᵀz plus a staircase, which is the form that pivots solve.

If the constraint only ties two blocks, z is the block with the kinks. Otherwise z is the vector
of multipliers of the rows and bounds, and the quadratic must be positive definite.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._support.parts import tensors_in
from ..._support.tensors import Scalar, finite_part, is_number, norm, ratio, tensor_like
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...functions.base import Function
from ...functions.piecewise_linear import PiecewiseLinear
from ...functions.quadratic import Zero, hessian_of
from ...linalg.products import matvec
from ...operators.base import Operator
from .active_set import slopes
from .staircase import LineSegments, Staircase, conjugate_staircase, staircase
from .structure import dense_matrix, flat, known_structure, shared_or_flat

_DEFINITE = 1e-9
"""Each squared pivot of the quadratic must be above this share of its diagonal entry."""
_NEARLY_NULL = 1e-14, 1e-7
"""A relative eigenvalue of G in this range is neither rounding, nor one that its inverse bears."""
_LARGEST_GRAM = 2e7
"""Entries of G, or of the Hessian, for all samples together."""


class Form:
    """Tensors are in float64, with the batch and each sample flattened.

    Pivots work on *offsets*, which are z less the staircase's origin.
    """

    c: Tensor
    stairs: Staircase

    def __init__(self, run: Run, state: State) -> None:
        self.run, self.structure = run, known_structure(run)
        self.point = [*state.blocks, multiplier_of(state)]
        main, self.B = self.structure.main, _side_number(run)
        self.b = self._flat(0.0 if run.b is None else run.b, -1)
        self.quadratic = _in_float64(run)
        offset = self.quadratic.as_quadratic()[1]
        self.q = self._rows(0.0 if offset is None else offset, main)

    def matrix(self) -> Tensor:
        """G."""
        raise NotImplementedError

    def product(self, z: Tensor) -> Tensor:
        """Gz."""
        return matvec(self.matrix(), z)

    def guess(self) -> Tensor:
        """The state's z."""
        raise NotImplementedError

    def state(self, z: Tensor) -> State:
        raise NotImplementedError

    def c_at_origin(self) -> Tensor:
        """What stands for c, in terms of the offsets."""
        if is_number(self.stairs.origin, 0):
            return self.c
        return self.c - self.product(tensor_like(self.stairs.origin, self.c).expand_as(self.c))

    def guessed_offsets(self) -> Tensor:
        z = self.guess()
        return z if is_number(self.stairs.origin, 0) else z - self.stairs.origin

    def z_at(self, offsets: Tensor, segments: LineSegments) -> Tensor:
        z = offsets if is_number(self.stairs.origin, 0) else offsets + self.stairs.origin
        return self.stairs.snapped(z) if segments.bounded else z

    def _flat(self, value: Scalar, block: int) -> Scalar:
        """A number stays one, and what all samples share gets one row."""
        if not isinstance(value, Tensor):
            return value
        example = self.run.examples[block]
        like = example if value.ndim <= example.ndim else self.point[block]
        return flat(value, like, example.ndim).double()

    def _rows(self, value: Scalar, block: int) -> Tensor:
        return flat(value, self.point[block], self.run.examples[block].ndim).double()

    def _box(self, block: int) -> PiecewiseLinear:
        box = self.structure.polyhedra[block] or PiecewiseLinear()
        return PiecewiseLinear(*(self._flat(value, block) for value in box))

    def _state(self, x: Tensor, y: Tensor, slope: Tensor) -> State:
        """From the main block, the other, and the other's subgradient."""
        main, side = self.structure[:2]
        tensors = [x] if side is None else [x, y] if main < side else [y, x]
        pairs = zip([*tensors, slope / self.B], self.point, strict=True)
        *blocks, multiplier = (new.to(old.dtype).reshape(old.shape) for new, old in pairs)
        return State(tuple(blocks), multiplier)


class Primal(Form):
    """Under ax + By = b, z is y.

    Attributes:
        ratio: B / a, so that G is the quadratic's Hessian times its square.
    """

    def __init__(self, run: Run, state: State) -> None:
        super().__init__(run, state)
        a: Any = run.operators[self.structure.main].as_diagonal()
        self.side, self.ratio = 1 - self.structure.main, self.B / a
        self.stairs, self.c = staircase(self._box(self.side)), _times(self.q, self.ratio)
        if isinstance(self.b, Tensor):
            self.c = self.c + self.product(self.b.expand_as(self.c) / self.B)

    def matrix(self) -> Tensor:
        return _times(_hessian(self.run), self.ratio**2)

    def product(self, z: Tensor) -> Tensor:
        """Without G, which may be too large."""
        image = hessian_of(self.quadratic).apply(z.reshape(self.point[self.side].shape))
        return _times(image.reshape(z.shape), self.ratio**2)

    def guess(self) -> Tensor:
        return self._rows(self.point[self.side], self.side)

    def state(self, z: Tensor) -> State:
        gradient = (self.c - self.product(z)).to(self.point[0].dtype)
        x = _times(z if is_number(self.b, 0) else z - self.b / self.B, -self.ratio)
        return self._state(x, z, self.stairs.nearest_slope(z, gradient))


class Dual(Form):
    """The rows are Rx + offset: the other block, (b − Ax) / B, and then x if it has kinks.

    z is the subgradient of their bounds and kinks, so that Px + q + Rᵀz = 0.
    """

    def __init__(self, run: Run, state: State) -> None:
        super().__init__(run, state)
        (main, side), matrices = self.structure[:2], _row_matrices(run)
        assert matrices is not None
        self.R, self.lift, self.inverse, self.G = matrices
        self.count = run.examples[-1].numel()
        box = PiecewiseLinear(0.0, 0.0) if side is None else self._box(side)
        self.offset = self.b / self.B
        self.only_bounds = is_number(box.weight, 0) and is_number(box.slope, 0)
        if self.structure.polyhedra[main] is not None:
            box = PiecewiseLinear(*map(self._joined, box, self._box(main)))
            self.offset = self._joined(self.offset, 0.0)
        self.rows, self.stairs = staircase(box), conjugate_staircase(box)
        self.c = self.offset - matvec(self.lift.mT, self.q)

    def matrix(self) -> Tensor:
        return self.G

    def _joined(self, first: Scalar, second: Scalar) -> Tensor:
        tensors = [torch.atleast_2d(tensor_like(value, self.q)) for value in (first, second)]
        sizes, samples = (self.count, self.q.shape[1]), max(map(len, tensors))
        return torch.cat([t.expand(samples, n) for t, n in zip(tensors, sizes, strict=True)], 1)

    def guess(self) -> Tensor:
        main, side = self.structure[:2]
        z = self.B * self._rows(self.point[-1], -1)
        rows = torch.zeros_like(z) if side is None else self._rows(self.point[side], side)
        if self.structure.polyhedra[main] is None and self.only_bounds:
            return z  # Its zeros are exact, and it still holds when the bounds have moved.
        if self.structure.polyhedra[main] is not None:
            box = self._box(main)
            own = self._rows(slopes(self.run, self.structure, self.point)[main], main) + box.slope
            rows, z = self._joined(rows, self._rows(self.point[main], main)), self._joined(z, own)
        return self.rows.nearest_slope(rows, z).nan_to_num(0, 0, 0)  # A row may be out of bounds.

    def state(self, z: Tensor) -> State:
        x = -matvec(self.inverse, self.q) - matvec(self.lift, z)
        rows = self.stairs.nearest_slope(z, matvec(self.R, x) + self.offset)
        x = x if rows.shape[1] == self.count else rows[:, self.count :]
        return self._state(x, rows[:, : self.count], z[:, : self.count])


def form_of(run: Run) -> type[Form] | None:
    """The one that a run with a structure has, if any."""
    structure = known_structure(run)
    if structure.quadratic is None or not all(example.numel() for example in run.examples):
        return None
    example = run.examples[structure.main]
    image = hessian_of(structure.quadratic).apply(torch.zeros_like(example))
    if image.numel() * example.numel() > _LARGEST_GRAM:  # Each sample may have its own Hessian.
        return None
    if structure.tied:
        return Primal
    return None if _row_matrices(run) is None else Dual


def _side_number(run: Run) -> Any:
    side = known_structure(run).side
    return 1.0 if side is None else run.operators[side].as_diagonal()


def _times(values: Tensor, number: float) -> Tensor:
    return values if number == 1 else number * values


def _in_float64(run: Run) -> Function:
    """The quadratic. A Gram matrix of float32 products would hide which columns are dependent."""
    main, _, quadratic = known_structure(run)[:3]
    assert quadratic is not None
    cast = functools.partial(quadratic.prepared_for, run.examples[main].double())
    return run.memo.get("float64 quadratic", (quadratic,), cast)


def _matrix(A: Operator, run: Run) -> Tensor:
    example = run.examples[known_structure(run).main].double()
    return shared_or_flat(dense_matrix(A, example, len(run.layout.batch)), run)


def _sources(run: Run) -> list[Any]:
    """What the matrices are made of. The parts of a batch share those that they did not slice."""
    return [*tensors_in(hessian_of(known_structure(run).quadratic or Zero())), *run.operators]


def _hessian(run: Run) -> Tensor:
    return run.memo.get(
        "float64 hessian", _sources(run), lambda: _matrix(hessian_of(_in_float64(run)), run)
    )


def _row_matrices(run: Run) -> tuple[Tensor, ...] | None:
    """R, P⁻¹Rᵀ, P⁻¹ and G; None if P is singular, or G too large or ill-conditioned."""
    main, _, _, polyhedra, _ = known_structure(run)

    def compute() -> tuple[Tensor, ...] | None:
        P = _hessian(run)
        factor, failed = torch.linalg.cholesky_ex(P)
        shares = factor.diagonal(dim1=-2, dim2=-1).square() / P.diagonal(dim1=-2, dim2=-1)
        if not ((shares > _DEFINITE).all(-1) & (failed == 0)).all():
            return None
        R = -_matrix(run.operators[main].prepared_for(P), run) / _side_number(run)
        if polyhedra[main] is not None:
            own = torch.diag_embed(R.new_ones(*R.shape[:-2], R.shape[-1]))
            R = torch.cat([R, own], -2)
        if max(math.prod(M.shape[:-2]) for M in (P, R)) * R.shape[-2] ** 2 > _LARGEST_GRAM:
            return None
        root = torch.linalg.solve_triangular(factor, R.mT, upper=False)
        if _is_ill_conditioned(root):
            return None
        lift = torch.linalg.solve_triangular(factor.mT, root, upper=True)
        return R, lift, torch.cholesky_inverse(factor), root.mT @ root

    return run.memo.get("row matrices", _sources(run), compute)


def _is_ill_conditioned(root: Tensor) -> bool:
    """Of G = rootᵀ root, scaled to a unit diagonal."""
    even = finite_part(root * ratio(1.0, norm(root.mT))[..., None, :])[0]
    even = even if even.shape[-2] <= even.shape[-1] else even.mT
    values = torch.linalg.eigvalsh(even @ even.mT)
    least, most = (share * values[..., -1:] for share in _NEARLY_NULL)
    return bool(((values > least) & (values < most)).any())
