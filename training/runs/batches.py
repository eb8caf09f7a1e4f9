"""A batch is a dictionary, mostly of tensors with one sample in each row."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import torch

Batch: TypeAlias = dict[str, Any]


def length(batch: Batch) -> int:
    return len(next(iter(batch.values())))


def take(batch: Batch, index: Any) -> Batch:
    return {key: rows[index] for key, rows in batch.items()}


def chunks(batch: Batch, size: int, device: torch.device | None = None) -> Iterator[Batch]:
    for first in range(0, length(batch), size):
        yield {key: rows[first : first + size].to(device) for key, rows in batch.items()}


def joined(parts: Sequence[Batch]) -> Batch:
    return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
