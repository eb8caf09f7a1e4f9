"""Files that hold a family of quadratic programs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.reading import read_named
from ..runs.batches import Batch

KEYS = ("q", "lower", "upper")
"""Of a batch of samples, which is in float64."""
_ROUNDING = 1e-6
"""By this share, an entry of a file's matrix may differ from the model's."""


def read_family(source: str, name: str) -> tuple[Tensor, Tensor, Batch]:
    """P and A, at the precision that the file has them in, and the samples."""
    arrays = read_named(source, name, ("P", "A", "q", "l", "u"))
    P, A = (torch.from_numpy(np.atleast_2d(arrays[key])) for key in "PA")
    if A.ndim != 2:
        raise ValueError(f"{name}: all samples share one A, but it has shape {tuple(A.shape)}")
    P = P[0] if P.shape == (1, A.shape[1]) else P  # Its diagonal.
    return P, A, _samples(arrays, A, f"{name}: {source}")


def read_samples(source: str, name: str, P: Tensor, A: Tensor) -> Batch:
    """For a model with these matrices. The file need not repeat them."""
    arrays = read_named(source, name, ("q", "l", "u"), optional=("P", "A"))
    for key, own in (("P", P.cpu().double().numpy()), ("A", A.cpu().double().numpy())):
        given = np.atleast_2d(arrays.get(key, own))
        sizes = abs(own)
        if key == "P":
            given = np.diag(given[0]) if len(given) == 1 else given
            given = (given + given.T) / 2 if given.shape == own.shape else given
            sizes = np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal()))
        if given.shape != own.shape or not (abs(given - own) <= _ROUNDING * sizes).all():
            raise ValueError(
                f"{name}: {source} has another {key} than the model, which is for one family. "
                "Train a model on this one."
            )
    return _samples(arrays, A, f"{name}: {source}")


def _samples(arrays: dict[str, Any], A: Tensor, subject: str) -> Batch:
    """A vector stands for all samples, and a number for all entries."""
    tables = []
    for key, size in (("q", A.shape[1]), ("l", len(A)), ("u", len(A))):
        table = np.atleast_2d(arrays[key]).astype(float)
        table = table.repeat(size, 1) if table.size == 1 else table
        table = table.T if table.shape == (size, 1) else table
        if table.shape[1:] != (size,):
            raise ValueError(
                f"{subject}: {key} must have one sample in each row, of {size} values to match A "
                f"of shape {tuple(A.shape)}; it has shape {table.shape}"
            )
        wrong = np.isnan(table) | (np.isinf(table) & (key == "q"))
        if wrong.any():
            raise ValueError(f"{subject}: row {wrong.any(1).argmax() + 1} of {key} is not a number")
        tables.append(torch.from_numpy(table))
    counts = [len(table) for table in tables]
    if len(set(counts) - {1}) > 1:
        raise ValueError(f"{subject}: q, l and u must have equally many rows; they have {counts}")
    return {key: table.expand(max(counts), -1) for key, table in zip(KEYS, tables, strict=True)}
