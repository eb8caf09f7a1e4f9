"""What `solve` returns."""

import dataclasses
import enum
from typing import Any

import numpy as np
from torch import Tensor

from .._support.tracing import readable
from ..core.state import State


class Status(enum.IntEnum):
    """How a sample's run ended."""

    CONVERGED = 0
    """Both residuals and the gap are within the tolerance."""
    MAX_ITERATIONS = 1
    """The iterations ran out first."""
    PRECISION_LIMIT = 2
    """The residuals stalled at rounding level, above the tolerance."""
    INFEASIBLE = 3
    """No point satisfies the constraint and the sets together."""
    DIVERGED = 4
    """The iterates grew without bound."""
    NOT_FINITE = 5
    """NaN or infinity from the start, as when the sample's data holds one."""
    UNBOUNDED = 6
    """From a feasible point, the objective falls without end along a ray."""


class Finisher(enum.IntEnum):
    """What gave a sample its answer. The test of convergence is the same for all."""

    ADMM = 0
    """The step's own iteration, or whatever step was given."""
    ACTIVE_SET = 1
    """The compiled active-set method, or a linear solve on the active set that ADMM had found."""
    RESCUE = 2
    """The interior-point method of PIQP, on the CPU, after the iteration had stalled."""


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One row for each iteration, then the batch dimensions. A finished sample repeats its last."""

    primal_residual: Tensor
    dual_residual: Tensor
    objective: Tensor

    def plot(self) -> Any:
        """A Matplotlib figure of the three, with a line for each of the first 50 samples."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 3.2), layout="constrained")
        for axes, field in zip(figure.subplots(1, 3), dataclasses.fields(self), strict=True):
            values = getattr(self, field.name).detach().cpu()
            lines = values.reshape(len(values), values.shape[1:].numel())[:, :50]
            axes.plot(range(1, len(lines) + 1), lines.numpy(), linewidth=1)
            axes.set(xlabel="iteration", title=field.name.replace("_", " "))
            if field.name != "objective":
                axes.set_yscale("log")
        return figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The last state and, for each sample, how far it is from a solution.

    Attributes:
        state: All blocks and the multiplier; a valid `start`.
        status: A `Status` for each sample, as an integer tensor.
        iterations: How many each sample took.
        primal_residual: The worst row of Σ Aᵢxᵢ − b, relative to that row's own terms.
        dual_residual: The worst entry of the condition Aᵢᵀλ ∈ ∂fᵢ(xᵢ), likewise.
        history: If asked for.
        gap: What those residuals may cost in the objective, relative to it.
        finished_by: A `Finisher` for each sample, as an integer tensor.
    """

    state: State
    status: Tensor
    iterations: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    history: History | None = None
    gap: Tensor | None = None
    finished_by: Tensor | None = None

    @property
    def x(self) -> Tensor:
        """The first block."""
        return self.state.x

    @property
    def y(self) -> Tensor:
        """The second block. It comes from its function's prox, so its zeros are exact."""
        return self.state.y

    @property
    def converged(self) -> Tensor:
        """For each sample, whether both residuals and the gap are within the tolerance."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        if not readable(self.status) or not self.status.numel():
            return f"Solution(batch shape {tuple(self.status.shape)})"
        counts = {status: int((self.status == int(status)).sum()) for status in Status}
        failures = [f"{n} {status.name}" for status, n in counts.items() if n and status]
        # A NaN has a status of its own, and is shown only if there is no other value.
        primal, dual = (
            np.fmax.reduce(r.flatten().tolist()) for r in (self.primal_residual, self.dual_residual)
        )
        return (
            f"Solution({counts[Status.CONVERGED]} of {self.status.numel()} converged"
            f"{''.join(', ' + failure for failure in failures)}; "
            f"at most {int(self.iterations.max())} iterations; "
            f"residuals up to {primal:.1e} primal, {dual:.1e} dual)"
        )
