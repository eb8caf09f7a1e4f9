"""Keeps glibc from handing each iteration's temporaries back to the system."""

import torch

_LARGE = 20_000
"""Entries, from which a temporary is large enough to be handed back."""
_LARGEST_THRESHOLD = 31 * 2**20
"""Bytes. glibc raises its threshold for that to the largest block freed so far, up to 32 MiB."""


def retain_freed_memory(entries: int) -> None:
    """Otherwise page faults take a fifth of an iteration. The block is never touched."""
    if entries >= _LARGE:
        torch.empty(_LARGEST_THRESHOLD, dtype=torch.uint8, device="cpu")
