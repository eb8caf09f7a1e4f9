"""Consensus ADMM on `torch.distributed`, for data whose rows are split over processes."""

import datetime
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ._support.parts import tensors_in
from ._support.tensors import Scalar, is_number
from ._support.tracing import tracked
from .core.lagrangian import Lagrangian
from .core.problem import Problem
from .core.ranges import GOLDEN_RATIO, Interval, Positive
from .core.run import run_of
from .core.state import State
from .steps.base import Processes, Step
from .subproblems.choice import prox

__all__ = ["ConsensusADMM"]


class ConsensusADMM(Step):
    """Minimises Σ fᵢ(x) + g(x), where process i of N knows only fᵢ.

    Each process calls `solve` with `Problem([f_i, g])`, the same g, this step and the same
    options. All get the same y, and stop together. There are no gradients.

        xᵢ⁺ = argmin fᵢ(x) − λᵢᵀx + (β/2)‖x − y‖²
        y⁺  = prox of g, with t = 1/Nβ, at the mean of xᵢ⁺ − λᵢ/β
        λᵢ⁺ = λᵢ − τβ(xᵢ⁺ − y⁺)

    One vector of the variable's size is summed over the processes in each iteration, and one
    more, with a few numbers, at each check of convergence.

    Args:
        beta: The penalty, or where it starts; positive.
        tau: The dual step length, in (0, (1 + √5)/2).
        group: The process group; by default, all processes.
        timeout: Seconds to wait for the other processes before raising `RuntimeError`. On a GPU
            the group's own timeout holds instead.
        strict: See `Step`.
        adapt: On the way to a tolerance, adapt beta for each sample, alike in all processes.
    """

    beta = Positive()
    tau = Interval(0, GOLDEN_RATIO)
    _block_count = 2

    def __init__(
        self,
        beta: Scalar = 1.0,
        tau: Scalar = 1.0,
        *,
        group: Any = None,
        timeout: float = 60.0,
        strict: bool = True,
        adapt: bool = True,
    ) -> None:
        super().__init__(beta=beta, tau=tau, strict=strict)
        if not timeout > 0:
            raise ValueError(f"timeout must be a positive number of seconds; got {timeout!r}")
        self.group, self.timeout, self._processes = group, timeout, _Group(group, timeout)
        self.adapt = self._adapts_penalty = adapt

    def forward(self, problem: Problem, state: State) -> State:
        beta, tau = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        L.minimize(0)
        beta = L.penalty.factor
        count = dist.get_world_size(self.group)
        mean = self._processes.total(L.blocks[0] - L.multiplier / beta) / count
        L.move(1, prox(problem.functions[1], mean, 1 / (count * beta)))
        L.ascend(tau)
        return L.state()

    def _check_problem(self, problem: Any) -> None:
        super()._check_problem(problem)
        if not dist.is_initialized():
            raise RuntimeError(
                "ConsensusADMM needs a process group: call torch.distributed.init_process_group()"
            )
        first, second = (A.as_diagonal() for A in problem.operators)
        if problem.b is not None or not (is_number(first, 1) and is_number(second, -1)):
            raise ValueError("ConsensusADMM needs the constraint x − y = 0: give no operators or b")
        if tracked(*tensors_in(problem)):
            raise ValueError(
                "ConsensusADMM has no gradients: detach the data, or use torch.no_grad()"
            )


class _Group(Processes):
    def __init__(self, group: Any, timeout: float) -> None:
        self.group, self.timeout = group, timeout

    def total(self, values: Tensor) -> Tensor:
        return self._reduce(values, dist.ReduceOp.SUM)

    def largest(self, values: Tensor) -> Tensor:
        # A maximum may drop NaN, so it travels as infinity.
        return self._reduce(values.nan_to_num(torch.inf, torch.inf), dist.ReduceOp.MAX)

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        if tensor.device.type == "cpu" and dist.get_backend(self.group) == "nccl":
            raise ValueError(
                "this process group uses NCCL, which cannot send CPU tensors: move the problem's "
                "data to this process's GPU, or use the backend 'gloo'"
            )
        result = tensor.detach().clone(memory_format=torch.contiguous_format)
        try:
            work = dist.all_reduce(result, operation, self.group, async_op=True)
            # With a timeout, NCCL would block the host. Its group has a watchdog of its own.
            work.wait(*[datetime.timedelta(seconds=self.timeout)] * tensor.is_cpu)
        except RuntimeError as error:
            raise RuntimeError(
                f"ConsensusADMM lost contact with another process, which has died or did not "
                f"answer within timeout={self.timeout:g} s"
            ) from error
        return result
