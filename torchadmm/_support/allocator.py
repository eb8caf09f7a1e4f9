"""Keeps glibc from handing each iteration's temporaries back to the system."""

import torch
from torch import Tensor

from .tracing import readable

_LARGE = 20_000
"""Entries, from which a temporary is large enough to be handed back."""
_LARGEST_THRESHOLD = 31 * 2**20
"""Bytes. glibc raises its threshold for that to the largest block freed so far, up to 32 MiB."""


def retain_freed_memory(state: Tensor) -> None:
    """Otherwise page faults take a fifth of an iteration. The block is never touched."""
    if readable(state) and state.numel() >= _LARGE and state.is_cpu:
        torch.empty(_LARGEST_THRESHOLD, dtype=torch.uint8, device="cpu")
