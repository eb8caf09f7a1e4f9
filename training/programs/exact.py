"""Exact solutions, and how far a network's iterates are from them."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

import torchadmm as ta

from ..runs.console import say
from .family import Samples

TARGET = 1e-3
"""The relative error in x to which iterations are counted."""
HORIZON = 500
"""The iterations for which a report follows the error."""
_SMALLEST = 1e-3
"""A solution counts as at least this share of the mean one, since zero has no relative error."""
_ROWS_LISTED = 10
_ENTRIES_AT_A_TIME = 2**24
"""Of the iterates that are kept at once."""


def solutions(
    network: ta.nn.LearnedQP, samples: Samples, batch_size: int, tol: float | None = None
) -> Iterator[ta.Solution]:
    """One for each batch. Whoever asks looks at the statuses."""
    for first in range(0, len(samples.q), batch_size):
        q, lower, upper = (t[first : first + batch_size].to(network.A.device) for t in samples)
        with (
            torch.no_grad(),
            warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning),
        ):
            solution = network.solve(q, lower, upper, tol)
        yield solution


def failures(status: Tensor) -> str:
    """How many samples have no solution, why, and which they are."""
    rows = (status != ta.Status.CONVERGED).nonzero()[:, 0]
    kinds = Counter(ta.Status(code).name for code in status[rows].tolist())
    listed = ", ".join(str(row + 1) for row in rows[:_ROWS_LISTED].tolist())
    return (
        f"{len(rows)} of {len(status)} samples have no solution "
        f"({', '.join(f'{count} {kind}' for kind, count in kinds.items())}; "
        f"rows {listed}{', …' * (len(rows) > _ROWS_LISTED)})"
    )


def solved(
    network: ta.nn.LearnedQP, samples: Samples, name: str, batch_size: int = 1024
) -> dict[str, Tensor]:
    """Those that have a solution: with it, with the size of it, and whether a bound is active."""
    found = list(solutions(network, samples, batch_size))
    status, x, multiplier = (
        torch.cat(parts).cpu()
        for parts in zip(*((s.status, s.x, s.state.multiplier) for s in found), strict=True)
    )
    kept = status == ta.Status.CONVERGED
    if not kept.any():
        raise ValueError(f"{name}: {failures(status)}")
    if not kept.all():
        say(f"warning: {failures(status)}, and are left out")
    sizes = x[kept].norm(dim=-1)
    return {
        **dict(zip(("q", "lower", "upper"), samples.rows(kept), strict=True)),
        "solutions": x[kept],
        "sizes": sizes.clamp(min=_SMALLEST * float(sizes.mean()) or 1.0),
        "constrained": multiplier[kept][:, ~network.equalities.cpu()].any(-1),
    }


def squared_errors(
    network: ta.nn.LearnedQP, batch: dict[str, Tensor], counts: Sequence[int]
) -> Tensor:
    """Relative, with a row for each count of iterations and a column for each sample."""
    x = network(batch["q"], batch["lower"], batch["upper"], counts)
    errors: Tensor = (x - batch["solutions"]).square().sum(-1) / batch["sizes"].square()
    return errors


@torch.no_grad()
def error_curves(network: ta.nn.LearnedQP, batch: dict[str, Tensor], iterations: int) -> Tensor:
    """The relative error after 0 to so many iterations, in rows, for each sample."""
    size = max(_ENTRIES_AT_A_TIME // (iterations * sum(network.A.shape)), 1)
    parts = (
        {key: rows[first : first + size].to(network.A.device) for key, rows in batch.items()}
        for first in range(0, len(batch["q"]), size)
    )
    return torch.cat([squared_errors(network, p, range(iterations + 1)) for p in parts], 1).sqrt()


def iterations_needed(curves: Tensor) -> Tensor:
    """For each sample, the count from which its error stays within the target; or len(curves)."""
    return (~(curves <= TARGET)).flip(0).cummax(0).values.sum(0)


def described(curves: Tensor) -> str:
    """The median and the 95th percentile of those counts."""
    counts, limit = iterations_needed(curves).double(), len(curves) - 1
    values = [int(counts.quantile(share, interpolation="higher")) for share in (0.5, 0.95)]
    return ", ".join(f"over {limit}" if value > limit else str(value) for value in values)
