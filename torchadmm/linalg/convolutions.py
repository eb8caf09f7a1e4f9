"""torch's `conv2d` and its adjoint, unrounded on any device, and fast for few channels.

cuDNN rounds by default, so there they are products with patches, exact in the backward pass too.
A CPU's kernels fill their vector registers with channels, so where a picture has few, the rows of
each patch become channels. That is two or three times as fast.
"""

from torch import Tensor
from torch.nn import functional

from .._support.rounding import is_rounded
from .._support.tensors import Shape
from .products import matmul

_FEW_CHANNELS = 4


def convolved(pictures: Tensor, filters: Tensor, stride: Shape, padding: Shape) -> Tensor:
    """The grid of the result may be flattened."""
    count, sizes = pictures.shape[0], filters.shape[2:]
    if _would_round(pictures):
        # With the batch among the channels, a GPU needs one kernel for all.
        patches = functional.unfold(pictures.flatten(0, 1), sizes, 1, padding, stride)
        return matmul(filters.flatten(1), patches.unflatten(0, (count, -1)))
    if _by_rows(pictures, filters):
        rows = functional.pad(pictures, (0, 0, padding[0], padding[0]))
        pictures = rows.unfold(2, sizes[0], stride[0]).movedim(-1, 2).flatten(1, 2).contiguous()
        filters, stride, padding = _as_one_row(filters), (1, stride[1]), (0, padding[1])
    return functional.conv2d(pictures, filters, None, stride, padding)


def transposed(
    codes: Tensor, filters: Tensor, stride: Shape, padding: Shape, size: Shape
) -> Tensor:
    """Pictures of this size."""
    sizes = filters.shape[2:]
    if _would_round(codes):
        patches = matmul(filters.flatten(1).mT, codes.flatten(2)).flatten(0, 1)
        pictures = functional.fold(patches, size, sizes, 1, padding, stride)
        return pictures.unflatten(0, (codes.shape[0], -1))
    rest = [(size[d] + 2 * padding[d] - sizes[d]) % stride[d] for d in range(2)]
    if not _by_rows(codes, filters):
        return functional.conv_transpose2d(codes, filters, None, stride, padding, rest)
    along = (1, stride[1]), (0, padding[1]), (0, rest[1])
    rows = functional.conv_transpose2d(codes, _as_one_row(filters), None, *along)
    return functional.fold(rows.flatten(2), size, (sizes[0], 1), 1, (padding[0], 0), (stride[0], 1))


def _would_round(x: Tensor) -> bool:
    return (not x.is_cpu or is_rounded(x)) and x.numel() > 0


def _by_rows(x: Tensor, filters: Tensor) -> bool:
    return filters.shape[1] <= _FEW_CHANNELS and filters.shape[2] > 1 and x.numel() > 0


def _as_one_row(filters: Tensor) -> Tensor:
    return filters.flatten(1, 2).unsqueeze(2)
