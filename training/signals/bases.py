"""The bases that `--data.basis` names."""

import torch
from torch import Tensor

import torchadmm as ta

from .tables import load_table

NAMED_BASES = "dct", "wavelet"


def load_basis(source: str, shape: tuple[int, ...]) -> Tensor:
    """For flattened signals of this shape, with one atom a column."""
    identity = torch.eye(torch.Size(shape).numel())
    if source in NAMED_BASES:
        transform = ta.operators.DCT(shape) if source == "dct" else ta.operators.Wavelet(shape)
        return transform(identity.reshape(-1, *shape)).flatten(1)
    basis = load_table(source, None, "data.basis")
    if len(basis) != len(identity):
        raise ValueError(
            f"data.basis must have {len(identity)} rows, and one atom in each column; got shape "
            f"{tuple(basis.shape)}. If it is transposed, add :transpose after its file's name."
        )
    return basis
