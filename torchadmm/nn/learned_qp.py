"""A solver that learns one family of quadratic programs.

- The equalities are eliminated. On what is left, P is whitened to the identity, and each other row
  gets unit length. Where P is flat, its typical curvature stands in. An LP's objective is scaled to
  its bounds, for each sample.
- The first state is the unconstrained optimum, clipped to the bounds. A sample with no active bound
  is solved there.
- Each layer is a `SymmetricADMM` with τ = 1, so it relaxes by 1 + γ, in (0, 2). Its log β is a sum
  of terms for the layer, the row and the pair.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support.conversion import as_scalar, as_tensor, as_variable
from .._support.errors import whole_number
from .._support.precision import cast, real_dtype
from .._support.rounding import full_precision
from .._support.tensors import broadcast
from ..core.problem import Problem
from ..core.run import Run
from ..core.state import State, check_start, mapped, multiplier_of
from ..functions import Box, Quadratic
from ..functions.sets import LOWER, UPPER
from ..linalg.products import matvec
from ..solver.api import check_limits, solve, solve_from_near
from ..solver.solution import Solution
from ..solver.tolerances import default_tolerance
from ..unrolling.layers import iterate
from ..unrolling.unrolled import Unrolled, as_layers
from .layer import as_output
from .row_layers import RowObjective, row_layers
from .whitening import Whitened, Whitening

_BOUNDS = {"lower": LOWER, "upper": UPPER}


class LearnedQP(nn.Module):
    """Minimises ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, where only q and the bounds vary.

    It eliminates the equalities, whitens, and runs over-relaxed ADMM. Each layer learns its
    relaxation and a penalty for each row, within their ranges, so repeating the last converges.
    It is useful untrained; `torchadmm fit --data.programs` trains it.

    Args:
        P: Positive semidefinite: (n, n), its diagonal or a number. It is copied, and not learned.
        A: (m, n), likewise; or a number, for bounds on x itself.
        equalities: The rows whose two bounds are equal in every sample: a mask, or their indices.
        depth: The number of layers.
        adaptive: Each layer but the last also raises the penalty of the rows that are active in a
            sample. Once trained it takes far fewer iterations, but each factorises a matrix for
            each sample.
        damping: Whitening takes P to have this much more curvature, as a share of its largest.
            The problem stays the same. Without it the layers are slow on a nearly linear objective,
            such as one with a tiny ridge. `fit` chooses it.

    Attributes:
        step: The `Unrolled` layers. Their betas are for the whitened inequalities.
        iterations: For calls that give none. `Frozen` sets it to `depth` in its copy.

    Shape:
        q (..., n), lower and upper (..., m), to x (..., n).

    Example:
        >>> A = torch.tensor([[1.0, 1.0], [1.0, 0.0]])
        >>> net = ta.nn.LearnedQP(torch.eye(2), A, equalities=[True, False])
        >>> net(torch.tensor([-1.0, -0.5]), [1.0, 0.0], [1.0, 0.6]).round(decimals=3)
        tensor([0.6000, 0.4000])
    """

    P: Tensor
    A: Tensor
    equalities: Tensor
    iterations: int | None = None

    def __init__(
        self,
        P: Any,
        A: Any,
        equalities: Any = None,
        depth: int = 20,
        *,
        adaptive: bool = False,
        damping: float = 0.0,
    ) -> None:
        super().__init__()
        P, A = _matrices(P, A)
        equalities = _mask(equalities, len(A)).to(A.device)
        for name, value in (("P", P), ("A", A), ("equalities", equalities)):
            self.register_buffer(name, value)
        self.depth, self.adaptive = whole_number(depth, "depth"), adaptive
        if not 0 <= damping < math.inf:
            raise ValueError(f"damping must be a number, at least 0; got {damping!r}")
        self.damping = float(damping)
        self.whitening = Whitening(P, A, equalities, self.damping)
        self.step = Unrolled(row_layers(self.whitening, depth, adaptive), depth).to(A.device)

    def forward(
        self,
        q: Any,
        lower: Any,
        upper: Any,
        iterations: int | Sequence[int] | None = None,
        *,
        start: State | None = None,
        residual: bool = False,
    ) -> Any:
        """The solution: the layers run, and `solve` finishes what they leave.

        Args:
            q: The linear cost.
            lower: The bounds of the rows, each a number or (..., m).
            upper: Likewise.
            iterations: Return x after so many, unchecked, with autograd through each and no read
                from the device. It is NaN if the bounds cross, or differ in an equality. For a list
                of counts, a first dimension stacks the results.
            start: The state of an earlier `solve`, from which the layers begin.
            residual: Also return for each sample the least `tol` at which x counts as converged.
        """
        q = as_tensor(q, "q")
        iterations = self.iterations if iterations is None else iterations
        if iterations is None:
            solution = self.solve(q, lower, upper, start=start)
            x = as_output(solution.x, q)
            return (x, _worst_residual(solution)) if residual else x
        asked = iterations if isinstance(iterations, Sequence) else [iterations]
        if not (counts := [whole_number(k, "iterations", 0) for k in asked]):
            raise ValueError("iterations must be a whole number, or list at least one")
        data, batch = self._flattened(q, lower, upper)

        def stacked(rows: list[Tensor]) -> Tensor:
            each = [row.reshape((*batch, *row.shape[1:])) for row in rows]
            return torch.stack(each) if asked is iterations else each[0].contiguous()

        with full_precision():
            samples = self.whitening(*data)
            states = self._states(samples, counts, self._first(data, batch, samples, start))
            variables = [self._variable(samples, state) for state in states]
            x = as_output(stacked([self.whitening.point(samples, z) for z in variables]), q)
            if not residual:
                return x
            pairs = zip(variables, map(multiplier_of, states), strict=True)
            stated = [self._stated(data, samples, *pair) for pair in pairs]
        judged = [solve(self.problem(*data), iterations=0, start=state) for state in stated]
        return x, stacked([*map(_worst_residual, judged)])

    def solve(
        self,
        q: Any,
        lower: Any,
        upper: Any,
        tol: float | None = None,
        *,
        max_iterations: int = 10_000,
        rescue: bool = True,
        start: State | None = None,
    ) -> Solution:
        """Run the layers, and leave to `ta.solve` what they have not solved to the tolerance.

        The counts include the layers, which `max_iterations` does not limit. Gradients are
        implicit, and reach q and the bounds.
        """
        limit = check_limits(tol, max_iterations)
        data, batch = self._flattened(as_tensor(q, "q"), lower, upper)
        tol = default_tolerance(data[0]) if tol is None else tol
        with torch.no_grad(), full_precision():
            near = self._after_layers([t.double() for t in data], batch, start)

        def unflattened(rows: Tensor) -> Tensor:
            return rows.reshape((*batch, *rows.shape[1:]))

        problem = self.problem(*map(unflattened, data))
        solution = solve_from_near(problem, mapped(near, unflattened), tol, limit, rescue)
        return dataclasses.replace(solution, iterations=solution.iterations + self.depth)

    def problem(self, q: Any, lower: Any, upper: Any) -> Problem:
        """The problem as you state it, which `ta.nn.QP` solves too."""
        q = as_tensor(q, "q")
        problem = Problem([Quadratic(self.P, q), Box(lower, upper)], [self.A, -1.0])
        return problem.to(self._dtype(q))

    def extra_repr(self) -> str:
        (m, n), equal = self.A.shape, len(self.whitening.equal_rows)
        shown = f"{n} variables, {equal} equalities, {m - equal} inequalities, depth={self.depth}"
        return shown + ", adaptive=True" * self.adaptive

    def _dtype(self, q: Tensor) -> torch.dtype:
        return real_dtype((q if q.is_floating_point() else self.P).dtype)

    def _flattened(self, q: Tensor, lower: Any, upper: Any) -> tuple[list[Tensor], Sequence[int]]:
        """Each with one sample a row, at the precision of q; and the batch's shape."""
        (m, n), dtype, data = self.A.shape, self._dtype(q), []
        for name, value, size in (("q", q, n), ("lower", lower, m), ("upper", upper, m)):
            bound = _BOUNDS.get(name)
            value = as_scalar(bound.side * math.inf if bound and value is None else value, name)
            if not isinstance(value, Tensor):
                value = self.A.new_full((), value, dtype=dtype)
            if value.is_complex() or (value.ndim and value.shape[-1] != size):
                raise ValueError(
                    f"{name} must be real and end in shape ({size},), to match A of shape "
                    f"{(m, n)}; got {value.dtype} of shape {tuple(value.shape)}"
                )
            value = cast(value, dtype, self.A.device)
            value = value if bound is None else bound.in_range(value)
            data.append(value.expand(*value.shape[:-1], size))
        batches = [tuple(t.shape[:-1]) for t in data]
        joint = broadcast(*batches[:2])
        if joint is None or (batch := broadcast(joint, batches[2])) is None:
            raise ValueError(f"the batches of q, lower and upper must broadcast; got {batches}")
        return [t.expand(*batch, -1).reshape(math.prod(batch), t.shape[-1]) for t in data], batch

    def _first(
        self, data: list[Tensor], batch: Sequence[int], samples: Whitened, start: State | None
    ) -> State:
        """The state before the layers. Both blocks are the whitened rows' values."""
        check_start(start)
        if start is None:
            free = self.whitening.unconstrained_rows(samples)
            inside = Box(samples.lower, samples.upper)._project(free)
            # With rows of unit length, this is the multiplier of a row that is active alone.
            return State((free, inside), inside - free)
        (q, lower, upper), shape = data, (*batch, len(self.A))
        if broadcast(start.y.shape, shape) != shape:
            raise ValueError(f"start.y must have shape {shape}; got {tuple(start.y.shape)}")
        y, multiplier = (
            t.to(q).nan_to_num(0, 0, 0).expand(shape).reshape(lower.shape)
            for t in (start.y, 0 * start.y if start.multiplier is None else start.multiplier)
        )
        values = self.whitening(q, *[y.clamp(lower, upper)] * 2).lower
        scales = samples.unit * cast(self.whitening.row_scales, q.dtype)
        return State((values, values), multiplier[:, self.whitening.other_rows] / scales)

    def _states(self, samples: Whitened, counts: Sequence[int], first: State) -> list[State]:
        """After each of these counts."""
        box, states = Box(samples.lower, samples.upper), {0: first}
        if not self.whitening.rows.numel():
            return [states[0]] * len(counts)

        def keep(k: int, _: Run, state: State) -> State:
            if k + 1 in counts:
                states[k + 1] = state
            return state

        problem = Problem([RowObjective(self.whitening, samples.slope), box])
        iterate(as_layers(self.step, problem), max(counts), states[0], keep, warn=False)
        return [states[count] for count in counts]

    def _variable(self, samples: Whitened, state: State) -> Tensor:
        return self.whitening.variable(samples, state.x, multiplier_of(state))

    def _after_layers(self, data: list[Tensor], batch: Sequence[int], start: State | None) -> State:
        """A state of `problem`."""
        samples = self.whitening(*data)
        (state,) = self._states(samples, [self.depth], self._first(data, batch, samples, start))
        return self._stated(data, samples, self._variable(samples, state), multiplier_of(state))

    def _stated(self, data: list[Tensor], samples: Whitened, z: Tensor, own: Tensor) -> State:
        """The state of `problem`, from the whitened variable and its multiplier."""
        (q, lower, upper), x = data, self.whitening.point(samples, z)
        P, A = cast(self.P, x.dtype), cast(self.A, x.dtype)
        multiplier = self.whitening.multiplier(samples, own, matvec(P, x) + q, A)
        # An active row must lie exactly on its bound: the lower one, if its multiplier is positive.
        y = torch.where(multiplier < 0, upper, matvec(A, x).clamp(lower, upper))
        return State((x, torch.where(multiplier > 0, lower, y)), multiplier)


def _worst_residual(solution: Solution) -> Tensor:
    assert solution.gap is not None
    return solution.primal_residual.maximum(solution.dual_residual).maximum(solution.gap)


def _matrices(P: Any, A: Any) -> tuple[Tensor, Tensor]:
    """Both dense and in full, and P symmetric."""
    P, A = as_variable(P, "P"), as_variable(A, "A")
    for name, matrix in (("P", P), ("A", A)):
        if matrix.requires_grad:
            raise ValueError(
                f"LearnedQP factorises {name} once, so no gradient can reach it. Give "
                f"{name}.detach(), or use ta.nn.QP to learn {name}."
            )
        if matrix.is_complex() or not matrix.isfinite().all():
            raise ValueError(f"{name} must be real and finite")
    n = next((matrix.shape[-1] for matrix in (A, P) if matrix.ndim), 0)
    if not n or A.ndim not in (0, 2) or P.shape not in ((), (n,), (n, n)):
        raise ValueError(
            "P must have shape (n, n) and A shape (m, n), the same for all samples; "
            f"got {tuple(P.shape)} and {tuple(A.shape)}"
        )
    device = (A if A.ndim else P).device
    P, A = ((M if M.ndim == 2 else M.expand(n).diag()).to(device) for M in (P, A))
    Quadratic(P)  # It refuses one that is not semidefinite.
    return (P + P.T) / 2, A.clone()


def _mask(equalities: Any, rows: int) -> Tensor:
    marks = as_tensor([] if equalities is None else equalities, "equalities").cpu()
    every, numbers = torch.arange(rows, device="cpu"), marks.double()
    is_mask = marks.shape == (rows,) and bool(((numbers == 0) | (numbers == 1)).all())
    named = torch.isin(every, numbers)
    are_indices = marks.dtype != torch.bool and marks.ndim < 2 and named.sum() == marks.numel()
    if is_mask and are_indices and rows:
        raise ValueError(f"equalities {marks.tolist()} could be indices or a mask; give booleans")
    if not (is_mask or are_indices) and rows:
        raise ValueError(
            f"equalities must be {rows} booleans, one for each row of A, or distinct indices from "
            f"0 to {rows - 1}; got {marks.tolist()}"
        )
    return numbers == 1 if is_mask else named
