"""A function of a vector that holds several variables in a row, with one term for each."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .._support.tensors import Map, Scalar, Shape, total
from ..operators import Diagonal
from ..operators.diagonal import diagonal_pieces
from ..operators.stack import cut, join
from .base import Combination, Function, is_convex, prox, prox_map, value_terms
from .quadratic import Zero
from .structure import portion


class Piece(NamedTuple):
    """One term of a block, with a map from the block's tensors to its own part of them."""

    function: Function
    shape: Shape
    view: Map


class Separable(Combination, declares={}):
    """Σ fᵢ(yᵢ), where y holds the yᵢ as `Stack` joins them."""

    takes_entrywise_t = True

    def __init__(self, functions: Sequence[Function], shapes: Sequence[Shape]) -> None:
        self.functions, self.shapes = tuple(functions), tuple(shapes)
        self.shape = (sum(map(math.prod, shapes)),)
        self._inherit("real_input")
        known = all(f.weak_convexity is not None for f in functions)
        self.weak_convexity = 0.0 if all(map(is_convex, functions)) else math.inf if known else None

    def parts(self) -> Sequence[Function]:
        return self.functions

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(repr, self.functions))})"

    def shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return self.shapes[index]

    def entry_values(self, x: Tensor) -> Tensor:
        pieces = zip(self.functions, self._cut(x), self.shapes, strict=True)
        values = [total(value_terms(f, y), len(shape)) for f, y, shape in pieces]
        return sum(values[1:], values[0])[..., None]

    def gradient(self, x: Tensor) -> Tensor:
        return self.on_pieces([f.gradient for f in self.functions])(x)

    def prox_map(self, t: Scalar) -> Map:
        lengths = [piece.values for piece in diagonal_pieces(Diagonal(t), self.shapes)]
        return self.on_pieces(
            [
                prox_map(f, length) or (lambda v, f=f, length=length: prox(f, v, length))
                for f, length in zip(self.functions, lengths, strict=True)
            ]
        )

    def _cut(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self.functions, cut(x, self.shapes), strict=True)
        return [y.real if f.real_input else y for f, y in pairs]

    def on_pieces(self, maps: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
        """Each map on its own piece of the vectors."""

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
