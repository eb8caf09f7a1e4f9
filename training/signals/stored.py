"""`torchadmm recover` and `evaluate` for a model of sparse signals."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..files.reading import read_array
from ..files.writing import check_writable, write_array
from ..runs.console import progress_bar, say
from ..runs.scores import decibels, nmse, noise_label, print_scores, relative_residuals, squared
from .baseline import tuned_lasso
from .tables import load_table, measure

_FAILED, _DOUBTFUL = 0.5, 0.05
"""Relative residuals. The second counts where it is also a hundred times the median."""
_ROWS_LISTED = 20


class SignalModel:
    """A stored network that recovers signals from the rows of a table."""

    def __init__(self, network: Any, path: Path, options: argparse.Namespace) -> None:
        self.network, self.device, self.batch_size = network, options.device, options.batch_size
        matrix = getattr(network, "matrix", getattr(network, "dictionary", None))
        basis = getattr(network, "basis", None)
        if not isinstance(matrix, Tensor) or matrix.ndim != 2:
            raise ValueError(f"{path} holds a {type(network).__name__}, which recovers no signals")
        self.matrix = matrix.detach().cpu().to_dense()
        self.basis = None if basis is None else basis.detach().cpu()

    def signal_dtype(self, measurements: Any) -> np.dtype[Any]:
        double = self.matrix.real.dtype == torch.float64
        is_complex = self.matrix.is_complex() or np.iscomplexobj(measurements)
        is_complex = is_complex and not getattr(self.network, "real", False)
        return np.result_type(np.float64 if double else np.float32, *[np.complex64] * is_complex)

    @torch.no_grad()
    def apply(self, measurements: Any) -> tuple[Any, Any]:
        """The signals, and ‖Ax − y‖/‖y‖ for each."""
        count, A = len(measurements), ta.operators.Dense(self.matrix)
        signals = np.empty((count, self.matrix.shape[1]), self.signal_dtype(measurements))
        residuals, wide = np.empty(count), np.result_type(measurements, np.float64)
        least = np.complex64 if wide.kind == "c" else np.float32
        with progress_bar(total=count, unit="row", desc="recover") as bar:
            for first in range(0, count, self.batch_size):
                rows = slice(first, first + self.batch_size)
                y = np.array(measurements[rows], wide)
                # The network scales with its input, so each row is brought into float32's range.
                scale = np.ones((len(y), 1))
                if isinstance(self.network, ta.nn.SparseRecovery):
                    scale = 2.0 ** np.frexp(abs(y).max(1, keepdims=True))[1]
                unit = torch.from_numpy(
                    (y / scale).astype(np.result_type(least, signals.real.dtype))
                )
                x = self.network(unit.to(self.device)).cpu()
                with np.errstate(over="ignore"):
                    signals[rows] = x.numpy() * scale
                residuals[rows] = relative_residuals(A(x), unit)
                bar.update(len(y))
        if not np.isfinite(signals).all():
            row = int(np.argmin(np.isfinite(signals).all(1))) + 1
            raise ValueError(
                f"the signal of row {row} is too large for {signals.dtype}; rescale the data"
            )
        return signals, residuals


def recover_signals(model: SignalModel, options: argparse.Namespace) -> tuple[Any, str]:
    """Returns the relative residuals, and what it wrote."""
    measurements = read_array(
        options.measurements, columns=len(model.matrix), name="measurements", allow_complex=True
    )
    check_writable(options.output, [], is_complex=model.signal_dtype(measurements).kind == "c")

    signals, residuals = model.apply(measurements)
    write_array(options.output, signals)
    limit = np.clip(100 * np.median(residuals), _DOUBTFUL, _FAILED)
    failed = np.flatnonzero(residuals >= limit) + 1
    if len(failed):
        listed = ", ".join(f"{row} ({residuals[row - 1]:.2f})" for row in failed[:_ROWS_LISTED])
        say(
            f"warning: {len(failed)} of the signals do not explain their measurements. Rows, with "
            f"their relative residuals: {listed}{', …' * (len(failed) > _ROWS_LISTED)}"
        )
    return residuals, f"{len(signals)} signals of length {signals.shape[1]} to {options.output}"


def evaluate_signals(model: SignalModel, options: argparse.Namespace) -> None:
    signals = load_table(options.signals, model.matrix.shape[1], "signals")
    if options.measurements is None:
        y = measure(model.matrix, signals, options.snr, np.random.default_rng(options.seed))
    else:
        y = load_table(options.measurements, len(model.matrix), "--measurements")
        if len(y) != len(signals):
            raise ValueError(f"there are {len(signals)} signals, but {len(y)} measurements")
    ours = torch.from_numpy(model.apply(y.numpy())[0])
    lasso = tuned_lasso(model.matrix, model.basis, y, signals)

    sizes, rows = squared(signals).sum(-1), {}
    for name, estimates in (("the model", ours), (f"the {lasso}", lasso.estimates)):
        # A signal that is zero has no relative error of its own.
        each = decibels(squared(estimates - signals).sum(-1), sizes)[sizes > 0]
        rows[name] = nmse(estimates, signals), each.median(), each.max()
    source = options.measurements or noise_label(options.snr)
    print_scores(f"NMSE in dB of {len(signals)} signals, with {source}", rows, 1)
