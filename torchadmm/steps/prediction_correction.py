"""He's prediction-correction framework: convergent for any number of blocks."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.conversion import as_scalar
from .._support.errors import whole_number
from .._support.tensors import Scalar
from ..core.lagrangian import Lagrangian
from ..core.problem import Problem
from ..core.ranges import Below, ForEachRow
from ..core.run import Run, run_of
from ..core.state import State
from ..linalg.cache import recorded, remembered
from ..linalg.products import matmul
from .base import Learn, Step

_BACK_SUBSTITUTION = 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class CorrectedState(State):
    """`blocks` are predicted; `products` are the corrected Aᵢxᵢ of all blocks but the first."""

    products: tuple[Tensor, ...] = ()


class PredictionCorrection(Step):
    """Predicts with one sweep, then corrects v = (√β A₂x₂, …, √β A_p x_p, λ/√β).

        x̃₁ = argmin L in x₁, given the carried products
        λ̃  = λ − β(A₁x̃₁ + Σ carried products − b)
        x̃ᵢ = from the predictor, for i ≥ 2
        v⁺ = v − Q⁻ᵀD(v − ṽ)

    The state's `blocks` are the x̃ᵢ and its `products` the corrected Aᵢxᵢ. For another predictor,
    subclass this and override `predict` and `prediction_matrix`.

    Args:
        blocks: The number of blocks p, at least 2.
        beta: The penalty; positive, and a number or one for each row.
        D: p × p, or a number or diagonal, with 0 ≺ D ≺ Qᵀ + Q. By default Gaussian back
            substitution with ν = 0.9 for the sequential Q, and (Qᵀ + Q)/2 for any other.
        predictor: "sequential" uses each new block at once. "parallel" uses the carried products
            of all blocks but the first, and converges for at most four blocks.
        learn: See `Step`.
        strict: See `Step`.
    """

    beta = ForEachRow()
    D = Below()

    def __init__(
        self,
        blocks: int = 2,
        beta: Scalar = 1.0,
        D: Scalar | None = None,
        predictor: str = "sequential",
        *,
        learn: Learn = False,
        strict: bool = True,
    ) -> None:
        if predictor not in ("sequential", "parallel"):
            raise ValueError(f"predictor must be 'sequential' or 'parallel'; got {predictor!r}")
        self.blocks = self._block_count = whole_number(blocks, "blocks", least=2)
        self.predictor = predictor
        Q = np.array(self.prediction_matrix().tolist(), dtype=np.float64)
        if Q.shape != (blocks, blocks):
            raise ValueError(f"Q must have shape {(blocks, blocks)}; got {Q.shape}")
        ceiling = Q.T + Q
        # Lists, unlike buffers, survive a cast of the module to half precision.
        self.ceiling, self._back_solve = ceiling.tolist(), np.linalg.inv(Q.T).tolist()
        if np.linalg.eigvalsh(ceiling)[0] > 1e-12:
            self.ceiling_root = np.linalg.cholesky(ceiling).tolist()
        elif strict:
            raise ValueError(
                f"Qᵀ + Q must be positive definite, and is not with {blocks} blocks. The parallel "
                "predictor qualifies only up to four blocks; use predictor='sequential'."
            )
        super().__init__(beta=beta, D=self._full(D, Q), learn=learn, strict=strict)

    @property
    def Q(self) -> Tensor:
        """The prediction matrix."""
        return torch.tensor(self.prediction_matrix().tolist(), dtype=torch.float64)

    def prediction_matrix(self) -> Any:
        """The p × p matrix Q of the predictor, as an array or tensor. It may use `self.blocks`."""
        return _standard_matrix(self.blocks, self.predictor)

    def predict(self, L: Lagrangian) -> None:
        """Move every block of `L` but the first, which is already predicted."""
        later = range(1, self.blocks)
        if self.predictor == "sequential":
            for block in later:
                L.minimize(block)
        else:
            for block, x in [(block, L.argmin(block)) for block in later]:
                L.move(block, x)

    def forward(self, problem: Problem, state: State) -> State:
        beta, D = run_of(problem).values(self)
        L = Lagrangian(problem, state, beta)
        later = range(1, self.blocks)
        if isinstance(state, CorrectedState):
            for block, product in zip(later, state.products, strict=True):
                L.move(block, state.blocks[block], product)
        carried = [L.product(block) for block in later]

        L.minimize(0)
        multiplier_gap = L.residual()  # (λ − λ̃)/β
        self.predict(L)

        gaps = [old - L.product(block) for block, old in zip(later, carried, strict=True)]
        M = _correction(run_of(problem), self, D)
        *shifts, last = matmul(torch.stack([*gaps, multiplier_gap], -1), M.mT).unbind(-1)
        return CorrectedState(
            tuple(L.blocks),
            L.multiplier - L.penalty.times(last),
            tuple(old - shift for old, shift in zip(carried, shifts, strict=True)),
        )

    def _full(self, D: Any, Q: Any) -> Tensor:
        if D is None:
            D = (Q.T + Q) / 2
            if np.array_equal(Q, _standard_matrix(self.blocks, "sequential")):
                D = _BACK_SUBSTITUTION * (Q.T + Q - np.diag(np.arange(len(Q)) == len(Q) - 1))
            return torch.tensor(D.tolist(), dtype=torch.float64)
        D = as_scalar(D, "D")
        D = D if isinstance(D, Tensor) else torch.tensor(D, dtype=torch.float64)
        if any(size != self.blocks for size in D.shape):
            raise ValueError(f"D must be {self.blocks} × {self.blocks}; got {tuple(D.shape)}")
        full: Tensor = D.expand(self.blocks).diag() if D.ndim < 2 else D
        return torch.nn.Parameter(full.detach()) if isinstance(D, torch.nn.Parameter) else full


@remembered
def _correction(run: Run, step: PredictionCorrection, D: Tensor) -> Tensor:
    """Q⁻ᵀD."""
    back_solve = recorded("back solve", (D,), lambda: D.new_tensor(step._back_solve))
    return matmul(back_solve, D).to(run.dual.dtype)


def _standard_matrix(blocks: int, predictor: str) -> Any:
    Q = np.tri(blocks) if predictor == "sequential" else np.eye(blocks)
    Q[-1, :-1] = -1
    return Q
