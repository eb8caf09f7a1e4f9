"""Learning to solve: training the unrolled step of a layer, from its inputs alone."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta

from .network_module import NetworkModule
from .scores import decibels, squared

_TOL = 1e-6
"""Of the solutions that the layers are to approach, in float64."""
_BETAS = [2 ** (k / 2) for k in range(-14, 15)]
"""The multiples of the given beta that the search for the best fixed step tries."""
_TUNING_STEPS, _TUNING_RATE = 60, 0.1


class SolvingModule(NetworkModule):
    """Trains the `Unrolled` step of any layer to come close to that layer's own solution.

    It first finds the best fixed step, and starts every layer from that. The last layer stays so,
    which makes `ta.solve(problem, layer.step)` run on at that step's pace. It logs the distance to
    the solution in dB: the learned layers' as `validation_db`, the fixed step's as `fixed_db`.

    A batch is a tensor of inputs. A pair (inputs, solutions) saves solving them in every epoch.

    Args:
        network: A layer with `step=ta.Unrolled(step, depth)` and `iterations=depth`.
        learning_rate: Adam's, at the start of its cosine decay.
    """

    def __init__(self, network: Any, learning_rate: float = 0.03) -> None:
        super().__init__(network, learning_rate=learning_rate)
        hold_last_step(network)

    def assess(self, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        return assess_solving(self.network, batch)

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        super().on_train_batch_start(batch, index)
        start_from_best_fixed(self, batch)

    def validation_step(self, batch: Any, index: int) -> None:
        inputs, solutions = pair = _with_solutions(self.network, batch)
        super().validation_step(pair, index)
        fixed = _distance(variant(self.network, self.network.step[-1]), inputs, solutions)
        self.log("fixed_db", decibels(*fixed).float(), batch_size=len(inputs), prog_bar=True)

    def _is_usable(self, batch: Any) -> bool:
        return bool(_inputs(batch).any())


def hold_last_step(layer: Any) -> None:
    step = getattr(layer, "step", None)
    if not isinstance(step, ta.Unrolled) or step.tied or layer.iterations != step.depth:
        raise ValueError("the layer needs step=ta.Unrolled(step, depth) and iterations=depth")
    if step.depth < 2 or not step[0].learn or len(step.copies):
        raise ValueError("learning to solve needs two layers or more, of a step that learns")
    step[-1].requires_grad_(False)


def assess_solving(layer: Any, batch: Any) -> tuple[Tensor, Tensor, Tensor]:
    error, size = _distance(variant(layer, layer.step), *_with_solutions(layer, batch))
    return decibels(error, size), error, size


@torch.no_grad()
def distances(layer: Any, step: Any, batch: Any) -> Tensor:
    """In dB, after each iteration of `step`."""
    pair, depths = _with_solutions(layer, batch), range(1, layer.iterations + 1)
    return torch.stack([decibels(*_distance(variant(layer, step, k), *pair)) for k in depths])


def start_from_best_fixed(module: NetworkModule, batch: Any) -> None:
    """Before a run's first step."""
    if module.global_step == 0:
        best = best_fixed_step(module.network, batch).state_dict()
        best = module.trainer.strategy.broadcast(best)
        for step in module.network.step.layers:
            step.load_state_dict(best)


def best_fixed_step(layer: Any, batch: Any) -> ta.Step:
    """At the layer's depth: the best beta on a grid, and then all that it learns by descent."""
    pair, step = _with_solutions(layer, batch), copy.deepcopy(layer.step[0]).requires_grad_()
    tied = variant(layer, step)

    def error(beta: Any) -> float:
        step.beta = beta
        return float(_distance(tied, *pair)[0].nan_to_num(torch.inf))

    if "beta" in step.learn:
        with torch.no_grad():
            step.beta = min([multiple * step.beta for multiple in _BETAS], key=error)
    optimizer, best = torch.optim.Adam(step.parameters()), (torch.inf, step)
    for count in range(_TUNING_STEPS):
        optimizer.param_groups[0]["lr"] = _TUNING_RATE * (1 - count / _TUNING_STEPS)
        optimizer.zero_grad()
        loss = decibels(*_distance(tied, *pair))
        if loss < best[0]:
            best = loss.item(), copy.deepcopy(step)
        loss.backward(inputs=list(step.parameters()))
        optimizer.step()
    return best[1]


def variant(layer: Any, step: Any, depth: int | None = None) -> Any:
    """The layer with another step or depth. Its data defines the problem, and is not learned."""
    data = {id(t): t.detach() for t in (*layer.parameters(), *layer.buffers())}
    twin = copy.deepcopy(layer, data | {id(layer.step): None})
    twin.step, twin.iterations = step, depth or layer.iterations
    return twin


def _with_solutions(layer: Any, batch: Any) -> tuple[Tensor, Tensor]:
    if isinstance(batch, (tuple, list)) and len(batch) == 2:
        return batch[0], batch[1]
    inputs, exact = _inputs(batch), variant(layer, None)
    exact.iterations, exact.tol = None, _TOL
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
        return inputs, _first(exact(inputs.to(torch.promote_types(inputs.dtype, torch.float64))))


def _distance(layer: Any, inputs: Tensor, solutions: Tensor) -> tuple[Tensor, Tensor]:
    return squared(_first(layer(inputs)) - solutions).sum(), squared(solutions).sum()


def _inputs(batch: Any) -> Tensor:
    return batch["measurements"] if isinstance(batch, dict) else _first(batch)


def _first(values: Any) -> Tensor:
    first: Tensor = values if isinstance(values, Tensor) else values[0]
    return first
