"""Batches of quadratic programs with their exact solutions."""

import numpy as np
from torch import Tensor

import torchadmm as ta

from ..runs.drawn_data import SPLIT, Batch, DrawnData, check_sizes
from .exact import solved
from .family import read_family

BATCH_SIZE = 128
_MOST_HELD_OUT = 1000


class ProgramData(DrawnData):
    """Samples of: minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u. A tenth is held out.

    A batch is a dictionary with "q", "lower", "upper", their "solutions", and the "sizes" that
    errors are relative to. Samples with no solution are left out, with a warning. Training draws
    only those with an active bound, since the others need no iteration.

    Args:
        programs: A file with the arrays P, A, q, l and u. The last three have one sample in each
            row, or are vectors that all samples share.
        batch_size: Samples in a batch, for each process.
        seed: For the choice of those held out, and of the batches.

    Attributes:
        P: The file's, as is `A`.
        equalities: A mask of the rows in which l equals u in every sample.
    """

    def __init__(self, programs: str, batch_size: int = BATCH_SIZE, seed: int = 0) -> None:
        super().__init__()
        check_sizes(batch_size=batch_size)
        self.batch_size, self.seed = batch_size, seed
        self.P, self.A, samples = read_family(programs, "data.programs")
        self._samples = samples
        self.equalities = (samples.lower == samples.upper).all(0)
        try:
            untrained = ta.nn.LearnedQP(self.P, self.A, self.equalities)
        except ValueError as error:
            raise ValueError(f"data.programs: {programs}: {error}") from None
        table = solved(untrained, samples, "data.programs")
        constrained = table.pop("constrained").numpy()
        if len(constrained) < 2:
            raise ValueError("data.programs must have two samples with a solution: one is held out")
        order = self._rng(SPLIT).permutation(len(constrained))
        held, rest = np.split(order, [np.clip(len(order) // 10, 1, _MOST_HELD_OUT)])
        if not constrained[rest].any():
            raise ValueError(
                "data.programs: no inequality is active in the samples, so there is nothing to "
                "learn. ta.nn.LearnedQP solves such samples exactly as it is."
            )
        self._held_out, self._table = (
            {key: rows[part] for key, rows in table.items()}
            for part in (held, rest[constrained[rest]])
        )

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """A training batch."""
        chosen = rng.integers(len(self._table["q"]), size=count)
        return {key: rows[chosen] for key, rows in self._table.items()}

    def validation_batch(self) -> Batch:
        """All that is held out."""
        return self._held_out

    def examples(self) -> list[Tensor]:
        return list(self._samples)
