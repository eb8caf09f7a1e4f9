"""Between a batch of tensors and the single NumPy programs that the method of multipliers takes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._support.saddle import AFFORDABLE_WORK, Array, Saddle
from ...core.run import Run
from ...core.state import State, multiplier_of
from ...operators import Identity, Operator
from ...operators.to_scipy import as_array, to_scipy
from .multipliers import Candidate, Program, candidates
from .structure import Structure, can_be_dense, dense_matrix, flat, structure_of


def by_multipliers(
    run: Run, state: State, chosen: Array, tol: float
) -> Iterator[tuple[State, Array]]:
    """Ever better states for the chosen samples, each with the samples for which it is new.

    The caller clears `chosen` in place for those that it has accepted.
    """
    structure = structure_of(run)
    if structure is None or not chosen.any():
        return
    programs = _Programs(run, structure, state)
    streams = {k: programs.candidates(k, tol) for k in np.flatnonzero(chosen).tolist()}
    tensors = [*state.blocks, multiplier_of(state)]
    while streams:
        arrays, new = [array.copy() for array in programs.point], np.zeros_like(chosen)
        for k in list(streams):
            found = next(streams[k], None) if chosen[k] else None
            if found is None:
                del streams[k]
                continue
            for array, values in zip(arrays, programs.state_of(k, found), strict=True):
                array[k] = values
            new[k] = True
        if new.any():
            *blocks, multiplier = (
                torch.from_numpy(a).reshape(t.shape).to(t)
                for a, t in zip(arrays, tensors, strict=True)
            )
            yield State(tuple(blocks), multiplier), new


class _Programs:
    """Each sample as a `Program`, whose rows are the constraint's and then the main block's own."""

    def __init__(self, run: Run, structure: Structure, state: State) -> None:
        main, side, quadratic, polyhedra, _ = self.structure = structure
        tensors, self.run = [*state.blocks, multiplier_of(state)], run

        def arrays(value: object, block: int) -> Array:
            return as_array(flat(value, tensors[block], run.examples[block].ndim))

        self.point = [arrays(tensor, k) for k, tensor in enumerate(tensors)]
        H, q = (Identity(0.0), None) if quadratic is None else quadratic.as_quadratic()
        self.P, self.A = (self._matrices(M, run.examples[main]) for M in (H, run.operators[main]))
        self.q, self.b = (
            arrays(0.0 if q is None else q, main),
            arrays(0.0 if run.b is None else run.b, -1),
        )
        self.boxes = [[arrays(value, k) for value in box or ()] for k, box in enumerate(polyhedra)]
        self.B = 0.0 if side is None else run.operators[side].as_diagonal()

    def _matrices(self, A: Operator, example: Tensor) -> list[Array] | None:
        """One for all samples, or one for each."""
        import scipy.sparse as sp

        shared = to_scipy(A, len(example)) if example.ndim == 1 else None
        if shared is not None or not can_be_dense(self.run, self.structure):
            return None if shared is None else [shared]
        batch = self.run.layout.batch
        matrix = dense_matrix(A, example, len(batch))
        matrix = (
            matrix[None]
            if matrix.ndim == 2
            else matrix.expand(*batch, *matrix.shape[-2:]).flatten(0, -3)
        )
        return [sp.csr_array(each) for each in as_array(matrix)]

    def candidates(self, k: int, tol: float) -> Iterator[Candidate]:
        import scipy.sparse as sp

        if self.P is None or self.A is None:
            return iter(())
        main, side = self.structure[:2]
        P, G, b = self.P[k % len(self.P)], self.A[k % len(self.A)], self.b[k]
        x, y = self.point[main][k], -self.point[-1][k]
        q, rows = self.q[k], [b, b, 0 * b, b]
        if side is not None:
            # Ax = b − By, so the other block's bounds and kink are those of Ax.
            lower, upper, weight, kink, slope = (values[k] for values in self.boxes[side])
            ends = b - self.B * lower, b - self.B * upper
            rows = [np.minimum(*ends), np.maximum(*ends), weight / abs(self.B), b - self.B * kink]
            q, y = q - G.T @ slope / self.B, y + slope / self.B
        if self.boxes[main]:
            *own, slope = (values[k] for values in self.boxes[main])
            q = q + slope
            rows = [np.concatenate(pair) for pair in zip(rows, own, strict=True)]
            y = np.concatenate([y, -(P @ x + q + G.T @ y)])
            G = sp.vstack([G, sp.eye_array(len(x))], format="csr")
        if len(x) > 2000 and Saddle(P, G).work() > AFFORDABLE_WORK:
            return iter(())
        return candidates(Program(P, q, G, *rows), x, y, tol)

    def state_of(self, k: int, found: Candidate) -> list[Array]:
        (main, side), count = self.structure[:2], self.b.shape[-1]
        blocks = [found.s[count:] if self.boxes[main] else found.x] * (len(self.point) - 1)
        if side is None:
            return [*blocks, -found.y[:count]]
        lower, upper, _, kink, slope = (values[k] for values in self.boxes[side])
        s, b = found.s[:count], self.b[k]
        # What lay on a bound or a kink must do so again, without rounding.
        corners = [lower, upper, kink]
        blocks[side] = np.select([s == b - self.B * c for c in corners], corners, (b - s) / self.B)
        return [*blocks, slope / self.B - found.y[:count]]
