"""Batches of quadratic programs with their exact solutions."""

import numpy as np
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch, length, take
from ..runs.drawn_data import DrawnData, check_sizes
from .exact import solved
from .family import read_family

BATCH_SIZE = 128


class ProgramData(DrawnData):
    """Samples of: minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u. A tenth is held out.

    A batch is a dictionary with "q", "lower", "upper", their "solutions", the "sizes" that errors
    are relative to, and whether each is "constrained" by an active bound. Training draws only
    those, since the others need no iteration. Samples with no solution are left out.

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
        self.equalities = (samples["lower"] == samples["upper"]).all(0)
        try:
            untrained = ta.nn.LearnedQP(self.P, self.A, self.equalities)
        except ValueError as error:
            raise ValueError(f"data.programs: {programs}: {error}") from None
        table = solved(untrained, samples, "data.programs")
        if length(table) < 2:
            raise ValueError("data.programs must have two samples with a solution: one is held out")
        self._held_out, rest = self._split(table)
        self._table = take(rest, rest["constrained"])
        if not length(self._table):
            raise ValueError(
                "data.programs: no inequality is active in the samples, so there is nothing to "
                "learn. ta.nn.LearnedQP solves such samples exactly as it is."
            )

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """A training batch."""
        return take(self._table, rng.integers(length(self._table), size=count))

    def validation_batch(self) -> Batch:
        """All that is held out."""
        return self._held_out

    def examples(self) -> list[Tensor]:
        return list(self._samples.values())
