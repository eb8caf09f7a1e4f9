"""A function of a vector that holds several variables in a row, with one term for each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .._support.tensors import Map, Scalar, Shape, is_uniform, respread, total
from ..operators import Diagonal
from ..operators.diagonal import diagonal_pieces
from ..operators.stack import cut, join
from ..operators.systems import Context, System, Term
from .algebra import portion
from .base import Function, Minimizer, Update, accepts_diagonal, is_convex, prox_map, value_of
from .quadratic import Zero
from .subproblem import nested, prox


class Piece(NamedTuple):
    """One term of a block, with a map from the block's tensors to its own part of them."""

    function: Function
    shape: Shape
    view: Map


class Separable(Function, declares={}):
    """Σ fᵢ(yᵢ), where y holds the yᵢ as `Stack` joins them."""

    adapts = False  # It only passes the question on.

    def __init__(self, functions: Sequence[Function], shapes: Sequence[Shape]) -> None:
        self.functions, self.shapes = tuple(functions), tuple(shapes)
        self.shape = (sum(map(math.prod, shapes)),)
        for trait in ("offers_gradient", "is_potential", "has_objective", "real_input"):
            setattr(self, trait, all(getattr(f, trait) for f in functions))
        self.is_set = all(f.is_set or isinstance(f, Zero) for f in functions)
        self.takes_entrywise_t = all(map(accepts_diagonal, functions))
        known = all(f.weak_convexity is not None for f in functions)
        self.weak_convexity = 0.0 if all(map(is_convex, functions)) else math.inf if known else None

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(repr, self.functions))})"

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return self.shapes[index]

    def adapted_to(self, updates: Sequence[Update | None]) -> Function:
        adapted = [f.adapted_to(updates) for f in self.functions]
        same = all(new is old for new, old in zip(adapted, self.functions, strict=True))
        return self if same else Separable(adapted, self.shapes)

    def unchecked_value(self, x: Tensor) -> Tensor:
        values = [value_of(f, y) for f, y in zip(self.functions, self._cut(x), strict=True)]
        terms = [total(value, value.ndim - x.ndim + 1) for value in values if value is not None]
        if len(terms) < len(values):
            raise NotImplementedError(f"{self!r} has no value")
        return sum(terms[1:], terms[0])

    def gradient(self, x: Tensor) -> Tensor:
        return self._each([f.gradient for f in self.functions])(x)

    def prox_map(self, t: Scalar) -> Map:
        lengths = [piece.values for piece in diagonal_pieces(Diagonal(t), self.shapes)]
        return self._each(
            [
                prox_map(f, length) or (lambda v, f=f, length=length: prox(f, v, length))
                for f, length in zip(self.functions, lengths, strict=True)
            ]
        )

    def subproblem_solver(self, M: System, context: Context) -> Minimizer:
        diagonal = M.positive_diagonal()
        if diagonal is None:
            return super().subproblem_solver(M, context)
        weights = diagonal_pieces(diagonal.operator or Diagonal(1.0), self.shapes)
        found = []
        for k, (f, shape, W) in enumerate(zip(self.functions, self.shapes, weights, strict=True)):
            scale, example = respread(diagonal.scale, 1, len(shape)), M.example.new_empty(shape)
            uniform = is_uniform(W.values, len(shape))
            term = Term(scale * W.values, None, True) if uniform else Term(scale, W, True)
            system = System([term], example.real if f.real_input else example)
            found.append(f.subproblem_solver(system, nested(context, f"piece {k}")))
        nears = [minimizer.near for minimizer in found if minimizer.near is not None]
        solve = self._each([minimizer.solve for minimizer in found])
        return Minimizer(solve, self._each(nears) if len(nears) == len(found) else None)

    def _cut(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self.functions, cut(x, self.shapes), strict=True)
        return [y.real if f.real_input else y for f, y in pairs]

    def _each(self, maps: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
        def apply(*vectors: Tensor) -> Tensor:
            arguments = zip(maps, *map(self._cut, vectors), strict=True)
            return join([each(*pieces) for each, *pieces in arguments], self.shapes).to(
                vectors[0].dtype
            )

        return apply


def pieces_of(f: Function, shape: Shape) -> list[Piece]:
    """A block's function as terms of separate variables: one, unless `split` made it."""
    if not isinstance(f, Separable):
        return [Piece(f, shape, lambda x: x)]
    return [
        Piece(g, shape, lambda x, k=k: cut(x, f.shapes)[k])  # type: ignore[misc]
        for k, (g, shape) in enumerate(zip(f.functions, f.shapes, strict=True))
    ]


def terms_of(f: Function, belongs: Callable[[Function], bool]) -> Function | None:
    """Those terms of a block's function that belong, in each of its pieces."""
    if not isinstance(f, Separable):
        return portion(f, belongs)
    kept = [portion(g, belongs) for g in f.functions]
    return Separable([g or Zero() for g in kept], f.shapes) if any(kept) else None


def domain_of(f: Function) -> Function | None:
    return terms_of(f, lambda term: term.is_set)
