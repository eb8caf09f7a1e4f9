"""Arithmetic on each sample of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor

from .precision import cast, real_dtype, tiny
from .tracing import readable, tracked

Array: TypeAlias = np.ndarray[Any, Any]
Scalar: TypeAlias = float | Tensor
Shape: TypeAlias = tuple[int, ...]
Map: TypeAlias = Callable[[Tensor], Tensor]
_S = TypeVar("_S", Tensor, Scalar)
"""A plain number stays one, and so costs no kernel."""


def has_dimensions(value: object) -> TypeGuard[Tensor]:
    """Whether it is a tensor that is more than one number in form."""
    return isinstance(value, Tensor) and value.ndim > 0


def shape_of(value: object) -> Shape:
    return tuple(value.shape) if has_dimensions(value) else ()


def conjugate(value: _S) -> _S:
    return value.conj() if isinstance(value, Tensor) else value


def positive_or_one(value: Scalar) -> Scalar:
    return torch.where(value > 0, value, 1) if isinstance(value, Tensor) else value or 1.0


def like(value: Scalar, other: Tensor) -> Scalar:
    return cast(value, other.dtype, other.device) if isinstance(value, Tensor) else value


def tensor_like(value: Scalar, other: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return cast(value, other.dtype, other.device)
    return torch.full((), value, dtype=real_dtype(other.dtype), device=other.device)


def is_number(value: object, number: float) -> bool:
    return isinstance(value, (int, float)) and value == number


def is_bound(value: Scalar) -> bool:
    """Whether it may be finite."""
    return isinstance(value, Tensor) or math.isfinite(value)


def is_uniform(value: Scalar, ndim: int) -> bool:
    """Whether it is one number for each sample of `ndim` dimensions."""
    return all(size == 1 for size in shape_of(value)[-ndim:])


def squared(x: _S) -> _S:
    """|x|², entry by entry, with a gradient at zero."""
    if not isinstance(x, Tensor):
        return x * x
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def reflect(raw: Tensor) -> Tensor:
    """|raw|, with slope 1 at zero, so that a start on an edge still gets a gradient."""
    return torch.where(raw >= 0, raw, -raw)


def total(x: Tensor, ndim: int) -> Tensor:
    """The sum over each sample's last `ndim` dimensions."""
    return x.sum(tuple(range(-ndim, 0))) if ndim else x


def running_sum(x: Tensor) -> Tensor:
    """Along the last dimension, by doubling, since CUDA's deterministic mode refuses `cumsum`."""
    for power in range(int(x.shape[-1] - 1).bit_length()):
        x = x + torch.nn.functional.pad(x[..., : -(2**power)], (2**power, 0))
    return x


def largest(x: Tensor, ndim: int) -> Tensor:
    """The maximum over each sample's last `ndim` dimensions; 0 if they are empty."""
    ndim = min(ndim, x.ndim)
    if not ndim or 0 in x.shape[-ndim:]:
        return total(x, ndim)
    return x.amax(tuple(range(-ndim, 0)))


def geometric_mean(values: Tensor, ndim: int, otherwise: float = 1.0) -> Tensor:
    """Over each sample's positive and finite entries."""
    logs = values[(None,) * max(ndim - values.ndim, 0)].log()
    finite = logs.nan_to_num(torch.nan, torch.nan, torch.nan)
    return finite.nanmean(tuple(range(-ndim, 0))).exp().nan_to_num(otherwise)


def filled(values: Tensor, ndim: int) -> Tensor:
    """With the geometric mean in place of zeros."""
    return torch.where(values > 0, values, spread(geometric_mean(values, ndim), ndim))


def inner(x: Tensor, y: Tensor, ndim: int = 1) -> Tensor:
    return total((x.conj() * y).real, ndim)


def norm(x: Tensor, ndim: int = 1) -> Tensor:
    return torch.linalg.vector_norm(x, dim=tuple(range(-ndim, 0)))


def spread(per_sample: _S, ndim: int) -> _S:
    """One value for each sample, shaped to broadcast against a variable of `ndim` dimensions."""
    return per_sample[(..., *[None] * ndim)] if has_dimensions(per_sample) else per_sample


def respread(value: Scalar, ndim: int, new_ndim: int) -> Scalar:
    """A value that is uniform over samples of `ndim` dimensions, for samples of `new_ndim`."""
    if not has_dimensions(value) or ndim == new_ndim:
        return value
    return spread(value.reshape(value.shape[:-ndim]), new_ndim)


def ratio(top: Scalar, bottom: Tensor, otherwise: float = 0.0) -> Tensor:
    """top / bottom where bottom is positive, with finite gradients elsewhere. NaN stays NaN."""
    empty = bottom <= tiny(bottom)
    if tracked(top, bottom) or not readable(bottom):
        return torch.where(empty, otherwise, top / torch.where(empty, 1, bottom))
    return torch.div(top, bottom).masked_fill_(empty, otherwise)


def finite_part(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix that LAPACK accepts, and for each sample 1, or NaN if entries had to be replaced."""
    size = spread(largest(matrix.detach().abs(), 2)[..., None], 1)
    return torch.where(size < math.inf, matrix, 0), (0 * size + 1)[..., 0]


def broadcast(first: Sequence[int], second: Sequence[int]) -> Shape | None:
    """The shape that both broadcast to, or None."""
    length = max(len(first), len(second))
    padded = [(1,) * (length - len(shape)) + tuple(shape) for shape in (first, second)]
    sizes = []
    for a, b in zip(*padded, strict=True):
        if a != b and a != 1 and b != 1:
            return None
        sizes.append(b if a == 1 else a)
    return tuple(sizes)


def widened(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """`tensor`, broadcast against `shape`. torch.broadcast_shapes would import SymPy."""
    return tensor.expand(broadcast(tensor.shape, shape) or shape)


def select(tensor: _S, index: Tensor, batch: Shape, ndim: int) -> _S:
    """The samples at `index` of the flattened batch. What all samples share stays shared."""
    if not has_dimensions(tensor) or tensor.ndim <= ndim:
        return tensor
    tail = tensor.shape[tensor.ndim - ndim :]
    if tensor.numel() == tail.numel() and math.prod(batch) > 1:
        return tensor.reshape(tail)
    return rows(tensor.expand(*batch, *tail), index, batch)


def rows(tensor: Tensor, index: Tensor, batch: Shape) -> Tensor:
    """The samples at `index` of a tensor that has the whole batch."""
    return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :]).index_select(0, index)


def scattered(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Fixed pseudo-random values in [0, 1), the same on every device and with no generator."""
    word = torch.arange(1, math.prod(shape) + 1, device=device)
    for _ in range(3):
        word = (word ^ (word >> 15)) * 1_540_483_477 % 2**31
    return (word.double() / 2**31).to(dtype).reshape(shape)


def flatten(tensors: Sequence[Tensor], batch_ndim: int) -> Tensor:
    """Each sample's entries as one real vector."""
    real = [torch.stack([t.real, t.imag], -1) if t.is_complex() else t for t in tensors]
    flat = [t.reshape(*t.shape[:batch_ndim], math.prod(t.shape[batch_ndim:])) for t in real]
    return torch.cat(flat, -1)


def unflatten(flat: Tensor, models: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `flatten`, for tensors shaped like `models`."""
    tails = [model.shape[flat.ndim - 1 :] for model in models]
    sizes = [math.prod(tail) * (1 + m.is_complex()) for tail, m in zip(tails, models, strict=True)]
    pieces = []
    for piece, tail, model in zip(flat.split(sizes, -1), tails, models, strict=True):
        if model.is_complex():
            piece = torch.complex(piece[..., 0::2], piece[..., 1::2])
        pieces.append(piece.reshape((*flat.shape[:-1], *tail)))
    return pieces


def product(first: Scalar, second: Scalar) -> Scalar:
    """With no kernel if the first is a plain 1, and a cheap one if it is −1."""
    return second if is_number(first, 1) else -second if is_number(first, -1) else first * second


def reciprocal(value: Scalar) -> Scalar:
    """In one kernel; `1 / tensor` takes two."""
    return value.reciprocal() if isinstance(value, Tensor) else 1 / value


def combine(scales: Sequence[Scalar], tensors: Sequence[Tensor]) -> Tensor:
    """Σ scale × tensor, in one kernel for each term after the first if the first scale is 1."""
    result = tensors[0] if is_number(scales[0], 1) else scales[0] * tensors[0]
    for k in range(1, len(tensors)):
        scale, tensor = scales[k], tensors[k]
        if isinstance(scale, Tensor):
            result = result.addcmul(tensor, scale)
        else:
            result = result.add(tensor, alpha=scale)
    return result


def to_host(values: Tensor, batch: Shape) -> Array:
    """One value for each sample of the flattened batch."""
    return values.expand(batch).cpu().numpy().reshape(-1)


class PerSample:
    """A record of a batch. Each attribute that its class annotates has a row for each sample.

    That may be an array, a tensor, a state, another such record, a list of those, or None. The
    solver drops the rows of samples that have finished.
    """
