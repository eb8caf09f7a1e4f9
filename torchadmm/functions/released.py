"""Members that release 0.2 listed on `Function`, for the programs that read them."""

from typing import Any

from torch import nn

from .base import Function, subproblem_solver, summands, value_terms
from .structure import adapts, gradient_terms, is_quadratic, is_smooth

_MEMBERS: dict[str, Any] = {
    "offers_gradient": is_smooth,
    "offers_quadratic": is_quadratic,
    "adapts": adapts,
    "is_even": lambda f: False,
    "takes_entrywise_t": lambda f: False,
    "as_summands": lambda f: lambda: summands(f),
    "as_composition": lambda f: lambda: (f, None),
    "prox_map_with": lambda f: lambda other, t: None,
    "unchecked_value": lambda f: f.__call__,
    "entry_values": lambda f: lambda x: value_terms(f, x),
    "gradient_terms": lambda f: lambda example: gradient_terms(f, example),
    "subproblem_solver": lambda f: lambda M, context: subproblem_solver(f, M, context),
}


def _released_member(f: Function, name: str) -> Any:
    if name in _MEMBERS:
        return _MEMBERS[name](f)
    if isinstance(f, nn.Module):
        return nn.Module.__getattr__(f, name)
    raise AttributeError(f"{type(f).__name__!r} object has no attribute {name!r}")


Function.__getattr__ = _released_member  # type: ignore[attr-defined]
