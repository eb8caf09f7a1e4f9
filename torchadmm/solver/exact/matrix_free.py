"""The conditions on the active set of a program without rows, by products with its operator."""

import torch
from torch import Tensor

from ..._support.tensors import Map, norm, tensor_like, widened
from ...autodiff.error_control import DAMPING
from ...linalg.krylov import conjugate_gradients
from ...operators.estimates import diagonal_of
from .kkt import KKT
from .program import Program
from .reduced import Rows

_SINGLE, _DOUBLE = 1e-4, 1e-9
"""The share of the residual that a solve may leave, for data of each precision."""


class MatrixFreeKKT(KKT):
    """For a convolution or a transform, which a dense matrix would spoil.

    Conjugate gradients run at the precision of the caller's data, and float64 checks them.
    """

    exchanges = 12

    def __init__(self, program: Program) -> None:
        self.program, self.R, self.columns = program, None, slice(None)
        example = program.example.new_empty(program.shape)
        hessian = program.P if program.A is None else program.A.gram_operator()
        assert hessian is not None
        self.hessian, self.is_single = hessian, program.rounding > 1e-10
        diagonal = widened(tensor_like(diagonal_of(hessian, example), example), program.shape)
        diagonal = diagonal.flatten(-len(program.shape)).expand(*program.batch, -1)
        self.metric = torch.where(diagonal > 0, diagonal, 1).reshape(-1, program.size)

    def _on_free(
        self, rhs: Tensor, free: Tensor, rows: Rows | None, damped: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        rhs, units = rhs * free, free / self.metric
        u, error, goal = torch.zeros_like(rhs), rhs, _SINGLE if self.is_single else _DOUBLE
        limit = 200 + 4 * int(free.sum(-1).max())  # A singular system would never end.
        for dtype in (torch.float32, torch.float64) if self.is_single else (torch.float64,):
            product, scale = self._product(free.to(dtype), damped), units.to(dtype)
            start = torch.zeros_like(scale)
            step = conjugate_gradients(product, error.to(dtype), start, scale.mul, 1, goal, limit)[
                0
            ]
            u = u + step.nan_to_num(0, 0, 0)
            error = rhs - self._product(free, damped)(u)
            exact = ~(norm(error * units.sqrt()) > 10 * goal * norm(rhs * units.sqrt()))
            if exact.all():
                break
        return u, u[:, :0], exact

    def _product(self, free: Tensor, damped: bool) -> Map:
        """With the Hessian on the free entries, at the precision of that mask."""
        program, hessian = self.program, self.hessian._prepared_for(free.new_empty(()))
        damping = DAMPING * self.metric.to(free)

        def product(u: Tensor) -> Tensor:
            image = program.apply(hessian, u.reshape(*program.batch, -1)).reshape(u.shape)
            return free * (image.addcmul(u, damping) if damped else image)

        return product
