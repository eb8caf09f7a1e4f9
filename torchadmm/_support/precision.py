"""The precision that the library computes in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

ROUNDING = 10.0
"""In units of the machine epsilon: what computing a residual may itself be off by."""


def nearest_power_of_two(values: Any) -> Any:
    """Scaling by one rounds nothing, so that an entry on its bound stays exactly there."""
    return 2.0 ** np.round(np.log2(values))


def inexact_tensors(value: Any) -> list[Tensor]:
    """In the arguments of one of torch's functions."""
    if isinstance(value, (tuple, list)):
        return [tensor for item in value for tensor in inexact_tensors(item)]
    return [value] if isinstance(value, Tensor) and is_inexact(value) else []


def doubled(value: Any) -> Any:
    """Such arguments in double precision."""
    if type(value) in (tuple, list):
        return type(value)(map(doubled, value))
    return cast(value, torch.float64) if isinstance(value, Tensor) and is_inexact(value) else value


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real dtype to compute in: float32 at least."""
    if dtype in (torch.float64, torch.complex128):
        return torch.float64
    if dtype.is_floating_point or dtype.is_complex:
        return torch.float32
    return torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(real_dtype(dtype), torch.complex64)


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def epsilon(tensor: Tensor) -> float:
    return torch.finfo(real_dtype(tensor.dtype)).eps


def tiny(tensor: Tensor) -> float:
    return torch.finfo(real_dtype(tensor.dtype)).tiny


def cast(tensor: Tensor, dtype: torch.dtype, device: torch.device | None = None) -> Tensor:
    """`tensor` at the precision of `dtype`; it stays real or complex."""
    wanted = complex_dtype(dtype) if tensor.is_complex() else real_dtype(dtype)
    if tensor.dtype == wanted and (device is None or tensor.device == device):
        return tensor
    return tensor.to(device=device, dtype=wanted)
