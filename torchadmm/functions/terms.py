"""Picking terms out of a block's function, which `split` may have made of several."""

from collections.abc import Callable

from ..structure import portion
from .base import Function, Separable
from .quadratic import Zero


def terms_of(f: Function, belongs: Callable[[Function], bool]) -> Function | None:
    """Those terms of a block's function that belong, in each of its pieces."""
    if not isinstance(f, Separable):
        return portion(f, belongs)
    kept = [portion(g, belongs) for g in f.functions]
    return Separable([g or Zero() for g in kept], f.shapes) if any(kept) else None


def domain_of(f: Function) -> Function | None:
    return terms_of(f, lambda term: term._is_set)
