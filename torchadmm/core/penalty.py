"""The term ½‖r‖²_H of the augmented Lagrangian, and the block solvers that depend on it."""

import functools
import math
import weakref
from typing import NamedTuple

from torch import Tensor

from .._support.tensors import (
    Map,
    Scalar,
    has_dimensions,
    is_number,
    like,
    positive_or_one,
    product,
    reciprocal,
    spread,
)
from ..linalg.cache import Memo, remembered, same
from ..operators import Dense, Diagonal, Operator
from ..operators.base import Product
from ..operators.systems import Context, System, Term
from ..structure import Minimizer, accepts_diagonal, is_convex
from ..subproblems.choice import subproblem_solver
from .ranges import is_per_sample
from .run import Run


def as_term(matrix: Scalar | Term, example: Tensor, name: str) -> Term:
    """A step's matrix, given as a number, its diagonal or in full."""
    if isinstance(matrix, Term):
        return matrix
    matrix = like(matrix, example)
    if not has_dimensions(matrix):
        # A learned number is in its range, and checking it would read from the device.
        return Term(matrix, None, isinstance(matrix, Tensor) or matrix > 0)
    if matrix.shape[-1] != example.shape[-1]:
        raise ValueError(
            f"{name} must have size {example.shape[-1]} here; got shape {tuple(matrix.shape)}"
        )
    return Term(1.0, Diagonal(matrix) if matrix.ndim == 1 else Dense(matrix)._prepared_for(example))


class BlockSolver(NamedTuple):
    """For one block, proximal matrix and share of the penalty.

    Attributes:
        M: The matrix of the subproblem.
        proximal: The part of M that comes from D.
        pull: If the answer is `minimizer.near` of a sum of products: the factor on λ in that sum.
    """

    D: Scalar | Term
    tau: Scalar
    minimizer: Minimizer
    M: System
    proximal: System | None
    pull: Scalar | None


class Shortcut(NamedTuple):
    """The plain update of a block under x − y = 0: the prox at the other block + pull · λ."""

    other: int
    pull: Scalar
    near: Map


class Penalty:
    """The matrix H: the step's beta, rescaled if `solve` chose it.

    Attributes:
        scale: One number for each sample.
        weights: An operator that multiplies it, or None.
        memo: The results of `remembered` functions of the penalty.
    """

    def __init__(self, run: Run, beta: Scalar) -> None:
        self._run, self.beta, example = weakref.ref(run), beta, run.dual
        term = Term(run.per_sample(beta), None) if is_per_sample(beta) else beta
        self.scale, weights, _ = as_term(term, example, "beta")
        self.weights: Operator | None = weights or run.penalty_weights
        if weights is not None and run.penalty_weights is not None:
            self.weights = Product(run.penalty_weights, weights)
        if run.penalty_scale is not None:
            self.scale = self.scale * run.penalty_scale
        values = 1.0 if self.weights is None else self.weights.as_diagonal()
        scale = self.scale_for(example.ndim)
        self.factor = scale if values is None or self.weights is None else product(scale, values)
        self.reciprocal = reciprocal(self.factor)
        self.full: Map | None = None
        self.inverse: Map | None = None
        if values is None and self.weights is not None:
            solve = System([Term(1.0, self.weights)], example).inverse(Context())
            self.full, self.inverse = self.weights.apply, lambda v: solve(v, v)
        self.memo, (self._consensus, self._entrywise) = Memo(), _proxes(run)
        self._shortcuts: list[Shortcut | None] = [None] * len(run.blocks)
        self.solvers: list[BlockSolver | None] = [None] * len(run.blocks)

    @property
    def run(self) -> Run:
        """Held weakly: the run owns its penalty, and a cycle would keep its tensors alive."""
        run = self._run()
        assert run is not None
        return run

    def scale_for(self, ndim: int) -> Scalar:
        return spread(self.scale, ndim)

    def times(self, r: Tensor) -> Tensor:
        """H r."""
        return self.factor * (r if self.full is None else self.full(r))

    def metric(self, block: int, D: Scalar | Term = 0.0, tau: Scalar = 1.0) -> System:
        """tau · AᴴHA + D."""
        example, terms = self.run.examples[block], []
        if not is_number(tau, 0):
            scale = self.scale_for(example.ndim)
            scale = scale if is_number(tau, 1) else tau * scale
            terms = [
                Term(scale if is_number(s, 1) else scale * s, A, definite)
                for s, A, definite in self.run.blocks[block].gram(self.weights)
            ]
        if not is_number(D, 0):
            terms.append(as_term(D, example, f"the proximal matrix of block {block}"))
        return System(terms, example)

    def lipschitz(self, block: int) -> tuple[Scalar, float]:
        """‖AᴴHA‖, which a linearised update must outweigh, and how far it may be too high."""
        own = self.run.blocks[block]
        (size, margin), ndim = own.gram_norm(self.weights), own.ndim
        # Any positive number outweighs an operator that is zero.
        return self.scale_for(ndim) * spread(positive_or_one(size), ndim), margin

    def shortcut(self, block: int) -> Shortcut | None:
        """None until `solver` has found one, unless it is plain that the update is a prox."""
        if self._shortcuts[block] is None and self._entrywise[block] and self.full is None:
            own = self.run.blocks[block]
            t = product(own.number**-2, self.reciprocal)
            if (near := own.function.prox_map(t)) is not None:
                self._shortcuts[block] = Shortcut(1 - block, product(own.number, t), near)
        return self._shortcuts[block]

    def solver(self, block: int, D: Scalar | Term, tau: Scalar) -> BlockSolver:
        known, adapts = self.solvers[block], self.run.blocks[block].function._adapts
        if known is None or adapts or not (same(known.D, D) and same(known.tau, tau)):
            known = self.solvers[block] = self._set_up(block, D, tau)
        return known

    def _set_up(self, block: int, D: Scalar | Term, tau: Scalar) -> BlockSolver:
        run, M = self.run, self.metric(block, D, tau)
        own = run.blocks[block]
        message = (
            f"the subproblem of block {block} has no unique solution: its matrix is singular. Give "
            f"operators[{block}] full column rank, make functions[{block}] strongly convex, or "
            "add a proximal term, as ProximalADMM(D=..., Dx=...) does."
        )
        # Where `solve` chose the step, any solution of a singular system will do.
        refuse = functools.partial(run.findings.add, message=message, error=True)
        on_singular = refuse if run.penalty_scale is None else None
        chosen = run.penalty_scale is not None and run.reduction > 0
        alone = chosen and math.prod(run.layout.batch) == 1
        context = Context(run.reduction, on_singular, own.set_up, chosen, alone)
        f = own.function.adapted_to(run.updates) if own.function._adapts else own.function
        minimizer = subproblem_solver(f, M, context)
        plain = is_number(D, 0) and is_number(tau, 1) and self.full is None
        pull = None
        if plain and own.number and minimizer.near is not None and len(run.blocks) > 1:
            pull = product(1 / own.number, self.reciprocal)
            if self._consensus:
                self._shortcuts[block] = Shortcut(1 - block, pull, minimizer.near)
        proximal = None if is_number(D, 0) else self.metric(block, D, 0.0)
        return BlockSolver(D, tau, minimizer, M, proximal, pull)


@remembered
def _proxes(run: Run) -> tuple[bool, list[bool]]:
    """Whether the constraint is x − y = 0; and if so, which proxes take any beta as they are."""
    numbers, functions = [block.number for block in run.blocks], run.problem.functions
    opposite = len(numbers) == 2 and numbers[0] == -numbers[1] != 0
    consensus = opposite and run.b is None and not run.adapts
    return consensus, [consensus and is_convex(f) and accepts_diagonal(f) for f in functions]
