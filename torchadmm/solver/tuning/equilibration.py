"""Weights on the rows of the constraint that make a problem well scaled, and a first penalty."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._support.precision import epsilon
from ..._support.tensors import (
    Scalar,
    broadcast,
    filled,
    geometric_mean,
    has_dimensions,
    is_bound,
    is_number,
    is_uniform,
    largest,
    ratio,
    spread,
    tensor_like,
    widened,
)
from ...core.block import Block
from ...core.run import Run
from ...functions.base import Scaled
from ...functions.piecewise_linear import PiecewiseLinear, piecewise_linear
from ...functions.quadratic import hessian_of
from ...functions.terms import terms_of
from ...operators import Dense, Diagonal, Operator, SparseMatrix
from ...operators.base import Normal, number_of
from ...operators.diagonal import Segments
from ...operators.estimates import diagonal_of, row_lengths
from ...operators.stack import stack_in
from ...structure import (
    accepts_diagonal,
    is_convex,
    is_not_quadratic,
    is_quadratic,
    is_smooth,
    portion,
    summands,
)
from .probing import Probe

_Measure: TypeAlias = tuple[Scalar, Scalar, int]
"""Values, the square of the unit of each, and how many dimensions a sample has."""

_SWEEPS = 4
"""Of Sinkhorn's scaling. A penalty need only be right within a factor of two or so."""
_UNEVEN = 30.0
"""Rows of one copy whose lengths are further apart get a weight each."""
_EQUALITY_BOOST = 100.0
"""An equality is always active, and a large penalty enforces it at once."""


class Scaling(NamedTuple):
    """What `equilibrate` finds.

    Attributes:
        weights: On the squares of the rows, with geometric mean about 1; None if all are alike.
        curvature: The functions' typical curvature in those units, for each sample; or 0.
        cost_over_size: Typical costs over typical bounds in those units, for each sample; or 0.
    """

    weights: Diagonal | None
    curvature: Tensor
    cost_over_size: Tensor


def equilibrate(run: Run, weighted: bool) -> Scaling:
    curvatures = [_curvature(block) for block in run.blocks]
    weights = _segment_weights(run) or _row_weights(run, curvatures) if weighted else None
    columns = [block.column_weights(weights) for block in run.blocks]
    cost_over_size = _cost_over_size(run, weights, columns)
    return Scaling(
        _with_boosted_equalities(run, weights),
        _typical_curvature(run, curvatures, columns),
        cost_over_size,
    )


def _centred(rows: Tensor) -> Tensor:
    return torch.where(rows > 0, rows / spread(geometric_mean(rows, 1), 1), 1)


def _curvature(block: Block) -> Tensor | None:
    quadratic, example = portion(block.function, is_quadratic), block.example
    if quadratic is None:
        return None
    values = diagonal_of(hessian_of(quadratic), example)
    return None if is_number(values, 0) else tensor_like(values, example)


def _typical_curvature(run: Run, curvatures: list[Tensor | None], columns: list[Tensor]) -> Tensor:
    typical = tensor_like(0.0, run.example)
    for curvature, column, block in zip(curvatures, columns, run.blocks, strict=True):
        if curvature is not None:
            typical = torch.maximum(typical, geometric_mean(curvature / column, block.ndim, 0.0))
    return typical


def _segment_weights(run: Run) -> Diagonal | None:
    """One weight for each copy that `split` made, which keeps the structure of its operator."""
    stack, example = stack_in(run.blocks[0].operator), run.blocks[0].example
    if stack is None:
        return None
    copies = zip(stack.operators, run.blocks[1].pieces(), strict=True)
    rows = [_uneven_rows(A, example) if accepts_diagonal(g) else None for A, (g, *_) in copies]
    grams = [
        A.gram_operator() if factors is None else Normal(A, Diagonal(factors))
        for A, factors in zip(stack.operators, rows, strict=True)
    ]
    gains = [tensor_like(diagonal_of(gram, example), example) for gram in grams]
    levels = torch.broadcast_tensors(*(1 / geometric_mean(gain, example.ndim) for gain in gains))
    return Segments(_centred(torch.stack(levels, -1)), [math.prod(s) for s in stack.shapes], rows)


def _uneven_rows(A: Operator, example: Tensor) -> Tensor | None:
    """The weights that even out the rows of a shared matrix, if their lengths are far apart."""
    if type(A) not in (Dense, SparseMatrix) or example.ndim > 1 or A.out_shape == (0,):
        return None
    lengths = filled(row_lengths(A, example), 1)
    is_uneven = lengths.ndim == 1 and lengths.max() > _UNEVEN * lengths.min()
    return _centred(lengths**-2) if is_uneven else None


def _row_weights(run: Run, curvatures: list[Tensor | None]) -> Diagonal | None:
    """Only if every block keeps its closed form under them."""
    nonsmooth = [terms_of(b.function, is_not_quadratic) for b in run.blocks if b.is_entrywise()]
    if run.dual.ndim > 1 or not all(f is None or accepts_diagonal(f) for f in nonsmooth):
        return None
    known = [block.operator.entrywise_power(2) for block in run.blocks]
    squares = [square for square in known if square is not None]
    if len(squares) < len(known):
        return None
    # A block whose operator is diagonal gives each row the curvature of its own entry.
    own = [
        curvature * ratio(1.0, tensor_like(gain, curvature))
        for curvature, square in zip(curvatures, squares, strict=True)
        if curvature is not None and (gain := square.as_diagonal()) is not None
    ]
    rows = _centred(sum(own[1:], own[0])) if own else _sinkhorn(run, curvatures, squares)
    if is_uniform(rows, 1) or not rows.numel():
        return None
    # Columns that were normalised differ by rounding alone.
    return None if (rows - 1).abs().max() < epsilon(rows) ** 0.5 else Diagonal(rows)


def _sinkhorn(run: Run, curvatures: list[Tensor | None], squares: list[Operator]) -> Tensor:
    """Sinkhorn sweeps towards the reciprocal diagonal of Σ Aᵢ(Pᵢ + a penalty)⁻¹Aᵢᵀ."""
    rows = torch.ones_like(run.dual.real)
    blocks = [i for i, b in enumerate(run.blocks) if not b.is_entrywise()] or range(len(squares))
    if all(number_of(square) is not None for square in squares):
        return rows[:1]
    for _ in range(_SWEEPS):
        columns = [filled(square.adjoint(rows), 1) for square in squares]
        level = spread(_typical_curvature(run, curvatures, columns), 1)
        reach = torch.zeros_like(rows)
        for i in blocks:
            curvature, total = curvatures[i], columns[i] * torch.where(level > 0, level, 1)
            total = total if curvature is None else curvature + total / 10
            reach = reach + squares[i].apply(widened(ratio(1.0, total), run.examples[i].shape))
        rows = _centred(ratio(1.0, reach))
    return rows


def _polyhedron(block: Block) -> PiecewiseLinear | None:
    nonsmooth = terms_of(block.function, is_not_quadratic)
    return None if nonsmooth is None else piecewise_linear(nonsmooth, block.example)


def _with_boosted_equalities(run: Run, weights: Diagonal | None) -> Diagonal | None:
    example, entrywise = run.dual, [block for block in run.blocks if block.is_entrywise()]
    if example.ndim > 1 or entrywise == run.blocks or (weights and weights._segments):
        return weights
    for box in map(_polyhedron, entrywise):
        equal = box is not None and box.lower == box.upper
        if has_dimensions(equal) and equal.any():
            each = equal.reshape(-1, equal.shape[-1])
            equal = each[0] if (each == each[0]).all() else equal
            boost = torch.where(equal, _EQUALITY_BOOST, 1.0).to(example.real.dtype)
            weights = Diagonal(
                widened(boost * (1 if weights is None else weights.values), example.shape)
            )
    return weights


def _cost_over_size(run: Run, weights: Diagonal | None, columns: list[Tensor]) -> Tensor:
    """A typical cost over a typical size of x: the penalty for a problem with no curvature.

    Where the data does not state a size or a cost, the other terms are probed for one.
    """
    blocks = list(zip(run.blocks, map(_polyhedron, run.blocks), columns, strict=True))
    bounds: list[_Measure] = []
    if run.b is not None:
        bounds.append((run.b, 1.0 if weights is None else weights.values, run.dual.ndim))
    for block, box, column in blocks:
        corners = (box.lower, box.upper, box.kink) if box else ()
        bounds += [(corner, column, block.ndim) for corner in corners]
    bounds = [b for b in bounds if is_bound(b[0]) and not is_number(b[0], 0)]
    probes = [pair for b, box, column in blocks if box is None for pair in _probes(b, column)]
    sets, others = ([(p, c) for p, c in probes if p.f._is_set == kind] for kind in (True, False))
    uneven = [(p, c) for p, c in others if not p.f._is_even]
    if not (bounds or sets or uneven):
        return tensor_like(0.0, run.example)

    def typical(known: Tensor | None, measures: Iterable[_Measure]) -> Tensor:
        """Of the measures, which are taken only if some sample has no known value."""
        if known is not None and not known.isnan().any():
            return known
        found = _typical_size(measures, run)
        return found if known is None else torch.where(known.isnan(), found, known)

    def at(value: Tensor, p: Probe) -> Tensor:
        return spread(value, p.example.ndim)

    costs: list[_Measure] = []
    for block, box, column in blocks:
        quadratic = portion(block.function, is_quadratic)
        offset = None if quadratic is None else quadratic.as_quadratic()[1]
        costs += [
            (p, 1 / column, block.ndim) for p in (offset, box and box.weight) if p is not None
        ]
    given, cost = typical(None, bounds), typical(None, costs)
    size = typical(given, ((x, c, p.example.ndim) for p, c in sets for x in p.extent()))
    size = typical(size, ((p.minimiser(), c, p.example.ndim) for p, c in uneven))
    size = typical(
        size, ((p.balance(at(cost, p) * c.sqrt()), c, p.example.ndim) for p, c in uneven)
    )
    if not size.isnan().all():
        slopes = ((p.slope(at(size, p) / c.sqrt()), 1 / c, p.example.ndim) for p, c in others)
        cost = typical(cost + 0 * given, itertools.chain(costs, slopes))
    return (cost / size).nan_to_num(0, 0)


def _probes(block: Block, column: Tensor) -> Iterator[tuple[Probe, Tensor]]:
    """A block's convex terms that are not quadratic, each with its typical column weight."""
    example = block.example
    for g, shape, view in block.pieces():
        for term in summands(g):
            convex = is_convex(term) or term.weak_convexity is None
            if not convex or is_quadratic(term):
                continue
            if is_smooth(term) or term.prox_map(1.0) is not None:
                weight = geometric_mean(view(widened(column, example.shape)), len(shape))
                own = (example.real if term.real_input else example).new_empty(shape)
                counts = term.scale != 0 if isinstance(term, Scaled) else 1  # 0 · f has no scale.
                yield Probe(term, own), counts * spread(weight, len(shape))


def _typical_size(measures: Iterable[_Measure], run: Run) -> Tensor:
    """The geometric mean of values in their units; NaN for a sample that has none."""
    means = [tensor_like(torch.nan, run.example)]
    for value, unit, ndim in measures:
        sizes = _significant(tensor_like(value, run.example).abs() * unit**0.5, ndim)
        mean, batch = geometric_mean(sizes, ndim, torch.nan), run.layout.batch
        # A user's function may hold a batch that the run does not know of yet.
        known = broadcast(mean.shape, batch) == batch
        means.append(mean if known else geometric_mean(mean, mean.ndim, torch.nan))
    return geometric_mean(torch.stack(torch.broadcast_tensors(*means), -1), 1, torch.nan)


def _significant(values: Tensor, ndim: int) -> Tensor:
    """Without the rounding errors that data files hold in place of zeros."""
    values = values.nan_to_num(0, 0)
    return values * (values > 1e-12 * spread(largest(values * (values < 1e19), ndim), ndim))
