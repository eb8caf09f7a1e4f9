"""Recognising a problem whose optimality conditions are piecewise linear."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import tensor_like, widened
from ...core.problem import Problem
from ...core.run import Run
from ...functions import Function
from ...functions.base import polyhedral
from ...functions.piecewise_linear import PiecewiseLinear, piecewise_linear
from ...functions.separable import Separable, terms_of
from ...functions.structure import is_not_quadratic, is_quadratic
from ...operators import Operator

_LARGEST_MATRIX = 2e7
"""Entries, of one that is made dense."""


class Structure(NamedTuple):
    """A problem of one or two blocks, with one quadratic, and bounds and kinks on single entries.

    Attributes:
        main: The index of the block with the quadratic, whose operator may be anything.
        side: That of the other, if any, whose operator is a number.
        polyhedra: For each block, its bounds and kinks, if it has any.
        tied: Whether the constraint only ties the two blocks, as x − y = 0 does.
    """

    main: int
    side: int | None
    quadratic: Function | None
    polyhedra: list[PiecewiseLinear | None]
    tied: bool


def structure_of(run: Run) -> Structure | None:
    return run.memo.get("structure", (run.problem,), lambda: _recognise(run))


def _recognise(run: Run) -> Structure | None:
    if not isinstance(run.problem, Problem) or len(run.functions) > 2:
        return None
    if any(example.is_complex() for example in run.examples):
        return None
    quadratics, polyhedra = [], []
    for f, example in zip(run.functions, run.examples, strict=False):
        whole = isinstance(f, Separable) or polyhedral(f) is not None
        rest = f if whole else terms_of(f, is_not_quadratic)
        polyhedra.append(None if rest is None else piecewise_linear(rest, example))
        quadratics.append(None if whole else terms_of(f, is_quadratic))
        if (rest is not None and polyhedra[-1] is None) or not f.is_potential:
            return None
    numbers = [A.as_diagonal() for A in run.operators]
    plain = [isinstance(n, float) and n != 0 for n in numbers]
    if len(numbers) == 1:
        return Structure(0, None, quadratics[0], polyhedra, False)
    for main, side in ((0, 1), (1, 0)):
        if plain[side] and quadratics[side] is None:
            tied = plain[main] and polyhedra[main] is None
            polyhedra[side] = polyhedra[side] or PiecewiseLinear()
            return Structure(main, side, quadratics[main], polyhedra, tied)
    return None


def can_be_dense(run: Run, structure: Structure) -> bool:
    size, rows = run.examples[structure.main].numel(), run.examples[-1].numel()
    return size * max(size, 0 if structure.tied else rows) <= _LARGEST_MATRIX


def dense_matrix(A: Operator, example: Tensor, batch_ndim: int) -> Tensor:
    """An operator's entries on flattened samples, with batch dimensions only if it has any."""
    if A.offers_matrix and example.ndim == 1:
        return A.as_matrix()
    size = example.numel()
    basis = torch.eye(size, dtype=example.dtype, device=example.device)
    images = A.apply(basis.reshape(size, *[1] * batch_ndim, *example.shape))
    matrix = images.flatten(1 + batch_ndim).movedim(0, -1)
    return matrix.reshape(matrix.shape[-2:]) if math.prod(matrix.shape[:-2]) == 1 else matrix


def flat(value: object, like: Tensor, ndim: int) -> Tensor:
    """As one vector for each sample of `like`, with the batch flattened too."""
    assert isinstance(value, (Tensor, float))
    tensor = value if isinstance(value, Tensor) else tensor_like(value, like)
    batch = like.shape[: like.ndim - ndim]
    return widened(tensor, like.shape).reshape(batch.numel(), like.shape[len(batch) :].numel())


def known_structure(run: Run) -> Structure:
    """Of a run that has one."""
    structure = structure_of(run)
    assert structure is not None
    return structure


def shared_or_flat(matrix: Tensor, run: Run) -> Tensor:
    """One matrix for all samples, or one for each along a single dimension."""
    if matrix.ndim == 2:
        return matrix
    return matrix.expand(*run.layout.batch, *matrix.shape[-2:]).flatten(0, -3)
