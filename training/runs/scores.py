"""Errors in decibels."""

from typing import Any

import torch
from torch import Tensor

from torchadmm._support.tensors import squared


def decibels(error: Tensor, size: Tensor) -> Tensor:
    return 10 * (error / size.clamp(min=torch.finfo(size.dtype).tiny) + 1e-16).log10()


def pooled_decibels(errors: Tensor, sizes: Tensor, draws: Tensor | None) -> Tensor:
    """Of the samples along the last dimension together, or the mean over each draw's samples.

    Where the density or noise is drawn from a range, the hardest draw would otherwise decide alone.
    """
    if draws is None:
        return decibels(errors.sum(-1), sizes.sum())
    members = (draws[:, None] == draws.unique()).to(errors.dtype)
    return decibels(errors @ members, sizes.to(errors.dtype) @ members).mean(-1)


def relative_residuals(fitted: Tensor, measurements: Tensor) -> Tensor:
    """‖Ax − y‖/‖y‖ for each sample along the first dimension."""
    misfit, size = (t.flatten(1).norm(dim=1) for t in (fitted - measurements, measurements))
    return torch.where(size > 0, misfit / size, 0)


def print_scores(title: str, rows: dict[str, tuple[Any, Any, Any]], digits: int) -> None:
    """For each method, its mean, median and worst score."""
    print(title, f"{'mean':>8}{'median':>8}{'worst':>8}", sep="\n")
    for name, scores in rows.items():
        print(*(f"{score:8.{digits}f}" for score in scores), f"  {name}", sep="")


def noise_label(snr: float | None) -> str:
    return "no noise" if snr is None else f"SNR {snr:g} dB"


def nmse(estimates: Tensor, signals: Tensor) -> float:
    return float(decibels(squared(estimates - signals).sum(), squared(signals).sum()))
