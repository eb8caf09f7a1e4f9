"""From an objective, as one writes it, to two blocks."""

import functools

import torch

from .._support.parts import is_complex, precision_of
from .._support.tensors import Shape
from ..functions import Function, Zero
from ..functions.base import Separable, Sum, as_function
from ..operators import Identity, Operator
from ..operators.base import Product
from ..operators.real import Real
from ..operators.stack import Stack
from ..operators.systems import System, Term, as_terms
from ..structure import composition, is_quadratic, summands
from .problem import Problem
from .run import Run


def split(objective: Function) -> Problem:
    """The two-block problem that minimises a sum of terms. `solution.x` is the variable.

    The first block is the variable, with the quadratic terms, so that its subproblem is linear.
    The second holds a copy Aᵢx for each other term fᵢ(Aᵢx), and its subproblem is one prox for
    each. Several copies are flattened and joined, in the order of the terms.

    A quadratic term written as `f @ A` gets a copy too if that spares the first block an inner
    iteration: `LeastSquares(crop, y) @ blur` is solved by FFT, `LeastSquares(crop @ blur, y)` by
    conjugate gradients.

    Example:
        >>> fit = fn.LeastSquares(1.0, torch.tensor([4.0, 0.0, -3.0]))
        >>> steps = ta.operators.FiniteDifference(3, periodic=False)
        >>> problem = ta.split(fit + 0.5 * fn.L1() @ steps + fn.NonNegative())
        >>> ta.solve(problem).x.round(decimals=2).abs()
        tensor([3.5000, 0.0000, 0.0000])
    """
    objective = as_function(objective, "objective")
    terms = summands(objective)
    kept = [term for term in terms if is_quadratic(term)]
    plain = [term for term in kept if composition(term)[1] is None]
    if len(plain) < len(kept) and not _is_direct(objective, kept) and _is_direct(objective, plain):
        kept = plain
    copies = _copies([term for term in terms if not any(term is known for known in kept)])
    first = functools.reduce(Sum, kept) if kept else Zero()
    if len(copies) < 2:
        second, A = copies[0] if copies else (Zero(), None)
        return Problem([first, second], [A or Identity(shape=objective.shape), -1.0])
    stack = Stack([A or Identity() for _, A in copies], _shape_of(objective))
    real = objective.real_input and is_complex(objective)
    second = Separable([f for f, _ in copies], stack.shapes)
    return Problem([first, second], [Product(stack, Real()) if real else stack, -1.0])


def _copies(terms: list[Function]) -> list[tuple[Function, Operator | None]]:
    """Terms behind one operator share a copy where their sum has a prox in closed form."""
    copies: list[tuple[Function, Operator | None]] = []
    for f, A in (composition(term) for term in terms):
        for k, (g, B) in enumerate(copies):
            if A is B and Sum(g, f).prox_map(1.0) is not None:
                copies[k] = (Sum(g, f), A)
                break
        else:
            copies.append((f, A))
    return copies


def _shape_of(objective: Function) -> Shape:
    if objective.shape and len(objective.shape) == objective.ndim:
        return objective.shape
    return Run(Problem([objective, Zero()])).layout.shapes[0]


@torch.no_grad()
def _is_direct(objective: Function, kept: list[Function]) -> bool:
    """Whether the first block needs no inner iteration if it keeps these terms."""
    dtype, device = precision_of(objective)
    example = torch.empty(_shape_of(objective), dtype=dtype, device=device)
    terms = [Term(1.0)]
    for term in summands(objective):
        stays, term = any(term is known for known in kept), term._prepared_for(example)
        A = composition(term)[1] or Identity()
        terms += as_terms(term.as_quadratic()[0] if stays else A.gram_operator(), example)
    return System(terms, example).method() != "iteration"
