"""Running a stored model on the rows of a file."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from .console import progress_bar
from .devices import check_device
from .sensing import KINDS, chosen_sensing
from .usage import FILE_HELP, Parser


def model_parser(command: str, description: str) -> Parser:
    parser = Parser(f"torchadmm {command}", None, description, FILE_HELP)
    parser.add_argument(
        "model", type=Path, help="the model.pt that `torchadmm fit` wrote, or its folder"
    )
    parser.add_argument("--batch_size", type=int, default=1024, help="rows to work on at a time")
    parser.add_argument("--device", default="cpu", help="such as cpu or cuda")
    other = parser.add_argument_group(
        "for a model of images, to use its prior with another operator"
    )
    for kind, meaning in KINDS.items():
        other.add_argument(f"--{kind}", metavar="FILE", help=meaning)
    return parser


def open_model(options: argparse.Namespace) -> tuple[Any, Path]:
    """The one that the options of `model_parser` name, on their device, and its file."""
    if options.batch_size < 1:
        raise ValueError(f"--batch_size must be at least 1; got {options.batch_size}")
    check_device(options.device, "--device")
    path: Path = options.model / "model.pt" if options.model.is_dir() else options.model
    network = ta.load(path)
    sensing = chosen_sensing({kind: getattr(options, kind) for kind in KINDS}, "--")
    if sensing is not None:
        if not isinstance(network, ta.nn.ImageRecovery):
            raise ValueError(f"--{sensing.kind} is for a model of images, which {path} is not")
        real = network.operator.real_input or not network.operator.makes_complex
        network = network.with_operator(sensing.operator((sensing.side_from(1),) * 2, real))
    return network.to(options.device), path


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
                misfit, size = (A(x) - unit).norm(dim=-1), unit.norm(dim=-1)
                with np.errstate(over="ignore"):
                    signals[rows] = x.numpy() * scale
                residuals[rows] = torch.where(size > 0, misfit / size, 0)
                bar.update(len(y))
        if not np.isfinite(signals).all():
            row = int(np.argmin(np.isfinite(signals).all(1))) + 1
            raise ValueError(
                f"the signal of row {row} is too large for {signals.dtype}; rescale the data"
            )
        return signals, residuals
