"""A problem as one vector of all its blocks, with a quadratic and a prox for each part."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.parts import find, is_self_contained, substitute, tensors_in
from ..._support.tensors import Array, Map, Shape, spread, tensor_like, widened
from ...autodiff.derivatives import adjoint_of
from ...core.run import Run
from ...core.state import State, mapped, multiplier_of
from ...functions import Function, GroupL1
from ...functions.quadratic import hessian_of
from ...linalg.cache import remembered
from ...linalg.saddle import ScipyMatrix
from ...operators.stack import cut, join
from ...steps import Step
from ...structure import composition, is_not_quadratic, is_quadratic, portion, summands
from ..movement import plain_beta

_LARGEST_GROUP = 32
"""Each entry of a group costs one product with the prox's derivative."""


class Variable(NamedTuple):
    """The function of one variable, split into its quadratic terms and the rest."""

    quadratic: Function | None
    nonsmooth: Function | None
    shape: Shape


def variables_of(run: Run) -> list[Variable]:
    return [
        Variable(portion(f, is_quadratic), portion(f, is_not_quadratic), shape)
        for block in run.blocks
        for f, shape, _ in block.pieces()
    ]


def coupled_entries(parts: Sequence[Variable]) -> list[Array] | None:
    """The entries that a prox joins, as one table of groups × members for each size of group.

    None unless each prox has a closed form and acts on single entries or on small groups.
    """
    tables, first = [], 0
    for _, nonsmooth, shape in parts:
        size = math.prod(shape)
        if nonsmooth is not None:
            labels = _group_labels(nonsmooth, shape)
            if labels is None or nonsmooth.prox_map(1.0) is None:
                return None
            order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
            if counts.max(initial=0) > _LARGEST_GROUP:
                return None
            sizes = counts[labels[order]]
            tables += [first + order[sizes == k].reshape(-1, k) for k in np.unique(sizes)]
        first += size
    return tables


def _group_labels(f: Function, shape: Shape) -> Array | None:
    if f.separable:
        return np.arange(math.prod(shape))
    joining = [find(term, GroupL1) for term in summands(f) if not term.separable]
    if len(joining) != 1 or len(joining[0]) != 1 or composition(f)[1] is not None:
        return None
    (norm,), places = joining[0], list(np.indices(shape))
    for dim in np.atleast_1d(norm.dim):
        if isinstance(norm.groups, Tensor):
            places[dim] = norm.groups.cpu().numpy()[places[dim]]
        else:
            places[dim] = places[dim] // (norm.groups or shape[dim])
    return np.ravel_multi_index(places, [place.max() + 1 for place in places]).reshape(-1)


def side_of(run: Run) -> int | None:
    """One of two blocks whose operator is a number, so that it follows from the other."""
    sides = [i for i, block in enumerate(run.blocks) if block.number]
    return sides[-1] if sides and len(run.blocks) == 2 else None


class Joined:
    """min q(z) + g(z), where z joins the main block x and the side block y = (b − Ax) / number.

    Attributes:
        metric: For each entry, the curvature that the penalty gives it. A group has one value.
    """

    def __init__(self, run: Run, step: Step) -> None:
        self.beta = tensor_like(plain_beta(run, step), run.example)
        self.run, self.parts, batch = run, variables_of(run), run.layout.batch
        self.blocks = run.layout.shapes
        self.shapes = [part.shape for part in self.parts]
        columns = [block.column_weights(run.penalty_weights).detach() for block in run.blocks]
        metric = spread(self.beta, 1) * join(list(map(widened, columns, self.blocks)), self.blocks)
        self.metrics = [
            m
            if nonsmooth is None or nonsmooth.separable
            else m.mean(tuple(range(-len(shape), 0)), keepdim=True)
            for m, (_, nonsmooth, shape) in zip(cut(metric, self.shapes), self.parts, strict=True)
        ]
        self.metric = widened(self._joined(self.metrics), (*batch, 1))
        side = side_of(run)
        assert side is not None
        self.side, self.main = side, 1 - side
        self.number, self.A = run.blocks[side].number, run.blocks[self.main].operator

    def joined(self, blocks: Sequence[Tensor]) -> Tensor:
        return join(blocks, self.blocks)

    def split(self, z: Tensor) -> list[Tensor]:
        return cut(z, self.blocks)

    def feasible(self, x: Tensor, b: Tensor | None = None) -> Tensor:
        """The z with this main block whose constraint has this right-hand side."""
        image = self.A.apply(x)
        y = (-image if b is None else b - image) / self.number
        return self.joined([x, y] if self.side else [y, x])

    def reduced(self, slope: Tensor) -> Tensor:
        """A gradient in z as one in x: the adjoint of `feasible`."""
        slopes = self.split(slope)
        return slopes[self.main] - self.A.adjoint(slopes[self.side]) / self.number

    def multiplier(self, slope: Tensor) -> Tensor:
        """The one that balances this gradient in the side block."""
        return self.split(slope)[self.side] / self.number

    def prox_point(self, state: State) -> Tensor:
        """The point whose prox is the state's z, if that is a solution."""
        z = self.joined(state.blocks)
        pull = self.joined([A.adjoint(multiplier_of(state)) for A in self.run.problem.operators])
        return z + (pull - self.gradient(z)) / self.metric

    def gradient(self, x: Tensor) -> Tensor:
        maps = [q and q.gradient for q, _, _ in self.parts]
        return self._each(maps, torch.zeros_like)(x)

    def hessian(self) -> Map:
        return self._each([q and hessian_of(q).apply for q, _, _ in self.parts], torch.zeros_like)

    def prox(self, boost: float = 1.0) -> Map:
        """Of g, in this multiple of the metric."""
        pairs = zip(self.parts, self.metrics, strict=True)
        maps = [g and g.prox_map(1 / (boost * metric)) for (_, g, _), metric in pairs]
        return self._each(maps, lambda v: v)

    def _each(self, maps: Sequence[Map | None], otherwise: Map) -> Map:
        return lambda x: self._joined(
            [(each or otherwise)(v) for each, v in zip(maps, cut(x, self.shapes), strict=True)]
        )

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return join(list(map(widened, tensors, self.shapes)), self.shapes)


def prox_derivative(near: Map, v: Tensor, tables: Sequence[Array]) -> list[Array]:
    """At v. For each table, its blocks: samples × groups × members × members."""
    pull, columns = adjoint_of(near, v), []
    for member in range(max((table.shape[1] for table in tables), default=0)):
        probe = np.zeros(v.shape[-1])
        for table in tables:
            probe[table[:, member : member + 1]] = 1
        columns.append(on_host(pull(torch.from_numpy(probe).to(v).expand(v.shape))))
    return [np.stack([c[:, table] for c in columns[: table.shape[1]]], -1) for table in tables]


def assembled(tables: Sequence[Array], blocks: Sequence[Array], diagonal: Array) -> ScipyMatrix:
    """The sparse matrix of all samples that has these blocks, plus this diagonal."""
    import scipy.sparse as sp

    index = np.arange(diagonal.size).reshape(diagonal.shape)
    triples = [(diagonal, index, index)] + [
        np.broadcast_arrays(each, index[:, table, None], index[:, table[:, None]])
        for table, each in zip(tables, blocks, strict=True)
    ]
    values, *places = (np.concatenate([a.ravel() for a in k]) for k in zip(*triples, strict=True))
    return sp.coo_array((values, places), (diagonal.size,) * 2)


def block_product(tables: Sequence[Array], blocks: Sequence[Array], like: Tensor) -> Map:
    """With the matrix that has these blocks, and zeros elsewhere."""
    matrix = assembled(tables, blocks, np.zeros_like(on_host(like)))
    return lambda v: torch.from_numpy(matrix @ on_host(v).ravel()).to(v).reshape(v.shape)


def on_host(vectors: Tensor) -> Array:
    """One row for each sample. One that is not finite must not spoil the others' factors."""
    return vectors.detach().reshape(-1, vectors.shape[-1]).nan_to_num(0, 0, 0).cpu().numpy()


def on_cpu(run: Run) -> Run:
    """A user's callable may hold tensors that cannot be moved, so then it stays where it is."""
    if run.example.is_cpu or not is_self_contained(run.problem):
        return run
    problem, scale, weights = _copied_to_cpu(run, run.penalty_scale, run.penalty_weights)
    moved = Run(problem, mapped(run.start, Tensor.cpu))
    moved.set_penalty(scale, weights)
    return moved


@remembered
def _copied_to_cpu(run: Run, *penalty: Any) -> Any:
    tree = run.problem, *penalty
    tensors = tensors_in(tree)
    return substitute(tree, tensors, [t.detach().cpu() for t in tensors])
