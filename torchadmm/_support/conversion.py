"""From what a user may pass to tensors and numbers."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .precision import is_inexact
from .tensors import Scalar
from .tracing import readable


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse tensor or a SciPy sparse array."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return hasattr(value, "tocoo")


def as_tensor(value: Any, name: str) -> Tensor:
    """Tensors pass through; arrays share memory where torch allows; lists keep full precision."""
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    try:
        array = value.toarray() if is_sparse(value) else np.asarray(value)
        if not array.flags.writeable or not array.dtype.isnative or min(array.strides or [0]) < 0:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        tensor = torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        kind = type(value).__name__
        raise TypeError(f"{name} must be a tensor or an array of numbers; got {kind}") from error
    if has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries, which only a completion can leave out; "
            "say what they stand for with .filled(value)"
        )
    return tensor


def has_masked_entries(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(has_masked_entries(item) for item in value if not isinstance(item, (int, float)))
    return hasattr(value, "filled") and bool(np.ma.is_masked(value))


def as_scalar(value: Any, name: str) -> Scalar:
    """A Python number stays one, so that it acts at the precision of the data."""
    return float(value) if isinstance(value, numbers.Real) else as_tensor(value, name)


def as_data(value: Any, name: str) -> Tensor:
    """A Python number keeps its full precision, and has no say in the problem's."""
    value = as_scalar(value, name)
    if isinstance(value, Tensor):
        return value
    return torch.full((), value, dtype=torch.float64, device="cpu")


def as_variable(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    return tensor if is_inexact(tensor) else tensor.to(torch.get_default_dtype())


def as_weight(value: Any, name: str, *, above: float | None = None) -> Scalar:
    """A real number or tensor that is at least 0, or greater than `above`."""
    weight = as_scalar(value, name)
    if isinstance(weight, Tensor):
        if weight.is_complex():
            raise ValueError(f"{name} must be real; got {weight.dtype}")
        if not readable(weight) or weight.numel() == 0:
            return weight
        # A NaN in a tensor spoils only its own sample, and gets a status there.
        least = float(weight.detach().double().nan_to_num(nan=float("inf")).min())
    else:
        least = weight
    if not (least >= 0 if above is None else least > above):
        wanted = "nonnegative" if above is None else f"greater than {above:g}"
        raise ValueError(f"{name} must be {wanted}; got {least:g}")
    return weight
