"""The x that minimises ½‖Ax − target‖² + ½‖x − v‖²_M, for a diagonal M.

It is found as a correction of v on the side of the measurements. That is the smaller side of a wide
A, and stays accurate however small M is.
"""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from .._support.precision import cast
from .._support.rounding import is_rounded
from .._support.tensors import Map, Scalar, respread, tensor_like
from .._support.tracing import readable, traced, tracked
from ..autodiff.implicit import Root, find_root
from ..linalg.cache import recorded
from ..linalg.decompositions import eigh
from ..linalg.products import linear, matmul, matvec
from ..linalg.spectrum import spectrum
from .base import Dense, Filtering, Operator, output_shape, simplified
from .pencils import differentiable_inverse
from .systems import Context, Factorised, System, Term, as_terms, entries

_CHOLESKY_TRIES = 10
"""So many Cholesky factorisations cost about as much as one eigendecomposition."""


_SMALL = 64
"""Columns, up to which an iteration costs by its calls and not by their arithmetic."""


def ridge(A: Operator, target: Tensor, M: Term, example: Tensor, context: Context) -> Map | None:
    """The map from v to x, if the structure of A gives one that needs no inner iteration."""
    if A._offers_matrix and (example.ndim == 1 or M.operator is None):
        dense = context.memo.get("explicit", (A,), lambda: simplified(A, example))
        return _dense(dense, target, M, example, context) if isinstance(dense, Dense) else None
    if M.operator is not None:
        return None
    rows = target.new_empty(
        output_shape(A, tuple(example.shape)),
        dtype=torch.promote_types(target.dtype, example.dtype),
    )
    cogram = context.memo.get("cogram", (A,), lambda: as_terms(A.cogram_operator(), rows))
    system = System([*cogram, Term(respread(M.scale, example.ndim, rows.ndim), None, True)], rows)
    if system.method() != "iteration":
        inverse = system.inverse(context)
        return lambda v: v - A.adjoint(inverse(A.apply(v) - target, v))
    if not isinstance(mixing := cogram[0].operator, Filtering) or cogram != [Term(1.0, mixing)]:
        return None
    unmix = _channels_inverse(mixing, tensor_like(system.terms[-1].scale, rows), context)
    return lambda v: v - A.adjoint(unmix(A.apply(v) - target))


def _channels_inverse(G: Filtering, shift: Tensor, context: Context) -> Map:
    """(G + shift)⁻¹ for a real filter that mixes channels: a small matrix at each frequency."""
    dims, grid = tuple(range(-G.grid, 0)), G.in_shape[1:]
    half = G.response[..., : grid[-1] // 2 + 1]
    matrices = half.flatten(2).movedim(2, 0)
    shift = tensor_like(respread(shift, G.grid + 1, 3), shift)

    def times(matrices: Tensor, spectrum: Tensor) -> Tensor:
        return torch.einsum("...fcd,...df->...cf", matrices, spectrum)

    def inverted() -> Tensor:
        identity = torch.eye(len(half), dtype=shift.dtype, device=shift.device)
        return torch.linalg.inv_ex(matrices + shift * identity).inverse

    solve: Map
    if shift.numel() == 1 or tracked(matrices, shift) or not readable(shift):
        solve = functools.partial(times, recorded("channels", [matrices, shift], inverted))
    else:  # An inverse for each sample would take far more memory than the samples do.
        values, basis = context.memo.get("channels", (G,), lambda: eigh(matrices))
        gain = 1 / (values.mT.relu() + shift[..., 0])

        def solve(spectrum: Tensor) -> Tensor:
            return times(basis, gain * times(basis.mH, spectrum))

    def inverse(r: Tensor) -> Tensor:
        if not r.numel():  # The FFT back ends refuse an empty batch.
            return r
        spectrum = solve(torch.fft.rfftn(r, dim=dims).flatten(-G.grid))
        return torch.fft.irfftn(spectrum.unflatten(-1, half.shape[2:]), grid, dim=dims)

    return inverse


def _dense(A: Dense, target: Tensor, M: Term, example: Tensor, context: Context) -> Map:
    weights = None if M.operator is None else tensor_like(entries(Term(1.0, M.operator)), example)
    learned = tracked(A.matrix, weights)
    if learned and not readable(example):  # A traced graph can keep no factorisation.
        inverse = _differentiable_lift(A.matrix, tensor_like(entries(M), example), example)
        return lambda v: v - matvec(inverse, A.apply(v) - target)
    rows, columns = A.matrix.shape[-2:]
    small, one_vector = columns <= _SMALL, context.one_sample and example.ndim == 1
    if one_vector and not (learned or small) and rows <= columns:
        near = _by_cholesky(A, target, weights, M.scale, context)
        if near is not None:
            return near
    found = spectrum(A.matrix, weights, A._factorisations)
    rotated = context.memo.get("rotated", (found, target), lambda: matvec(found.rotate, target))
    gain = 1 / (found.squares + M.scale)

    def corrected(v: Tensor, aim: Scalar) -> Tensor:
        return v - matvec(found.lift, (matvec(found.reduced, v) - aim) * gain)

    def fused(v: Tensor) -> Tensor:
        """Each product takes its sum along, which saves two of five kernels."""
        if v.shape[:-1] != rotated.shape[:-1] or v.dtype != rotated.dtype or tracked(v):
            return corrected(v, rotated)
        return v.addmm(rotated.addmm(v, reduced, beta=-1) * gain, lift, alpha=-1)

    if learned:
        metric = entries(M)
        equation = _Ridge(lambda v: corrected(v, rotated), lambda c: corrected(c / metric, 0.0))
        return lambda v: find_root(equation, (A, v, target, metric))[0]
    reduced, lift = found.reduced.mT, found.lift.mT
    constant = lift.ndim == 2 and not traced() and not tracked(rotated, gain)
    # The whole map as one matrix saves launches, and up to this width it adds no arithmetic.
    if constant and gain.ndim == 1 and (small or (not lift.is_cpu and columns <= 2 * rows)):
        weighted = gain[:, None] * lift
        identity = torch.eye(columns, dtype=lift.dtype, device=lift.device)
        matrix, offset = identity - matmul(reduced, weighted), matmul(rotated, weighted)
        if offset.ndim > 2 or is_rounded(matrix):
            return lambda v: linear(v, matrix.mT, offset)
        samples = offset.shape[:-1].numel()

        def in_one_product(v: Tensor) -> Tensor:
            # In an iteration this small, the checks of `linear` would take longer than it does.
            fits = v.ndim == 2 and v.shape[0] >= samples and v.dtype is matrix.dtype is offset.dtype
            return offset.addmm(v, matrix) if fits else linear(v, matrix.mT, offset)

        return in_one_product
    batched = (
        constant
        and not is_rounded(lift)
        and rotated.ndim == 2
        and lift.dtype == rotated.dtype
        and gain.ndim <= 2
    )
    return fused if batched else lambda v: corrected(v, rotated)


def _by_cholesky(
    A: Dense, target: Tensor, weights: Tensor | None, scale: Scalar, context: Context
) -> Map | None:
    """For one sample of a wide matrix: three small products an iteration, and hardly any set-up."""
    matrix = A.matrix
    if matrix.ndim > 2 or not matrix.numel() or (weights is not None and weights.ndim > 1):
        return None
    if next(context.memo.get("Cholesky", (), itertools.count)) >= _CHOLESKY_TRIES:
        return None

    def set_up() -> tuple[Tensor, Tensor]:
        lifted = matrix if weights is None else matrix / weights
        return lifted.conj(), matrix @ lifted.mH

    lifted, gram = context.memo.get("cogram", (A, weights), set_up)
    shifted = gram.clone()
    shifted.diagonal().add_(tensor_like(scale, gram).reshape(()))
    factor, failed = torch.linalg.cholesky_ex(shifted)
    if failed:
        return None

    def near(v: Tensor) -> Tensor:
        misfit = (matvec(matrix, v) - target).reshape(-1, 1)
        half = torch.linalg.solve_triangular(factor, misfit.to(factor.dtype), upper=False)
        return v - torch.linalg.solve_triangular(factor.mH, half, upper=True)[:, 0] @ lifted

    return near if target.is_complex() <= matrix.is_complex() else None


class _Ridge(Factorised):
    def __init__(self, near: Map, inverse: Map) -> None:
        super().__init__(1, inverse, inverse)
        self.near = near

    def solve(self, data: Any) -> Root:
        return (self.near(data[1]),)

    def residual(self, root: Root, data: Any) -> Tensor:
        A, v, target, metric = data
        return A.adjoint(A.apply(root[0]) - target) + metric * (root[0] - v)


def _differentiable_lift(matrix: Tensor, metric: Tensor, example: Tensor) -> Tensor:
    """(AᴴA + M)⁻¹Aᴴ, by an inverse on the smaller side."""
    A, (rows, columns) = cast(matrix, torch.float64), matrix.shape[-2:]
    scaled = A.mH / torch.atleast_1d(cast(metric, torch.float64))[..., None]
    identity = torch.eye(min(rows, columns), dtype=torch.float64, device=A.device)
    if rows <= columns:
        lift = matmul(scaled, differentiable_inverse([matmul(A, scaled), identity], [1.0, 1.0], A))
    else:
        lift = matmul(differentiable_inverse([matmul(scaled, A), identity], [1.0, 1.0], A), scaled)
    return cast(lift, example.dtype)
