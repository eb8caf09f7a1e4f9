"""`torchadmm recover` and `torchadmm evaluate`, which apply a stored model."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchadmm as ta

from ..files.folders import files_of
from ..files.formats import is_picture
from ..files.writing import check_writable, write_array
from ..images.instruments import FILES, FLAGS
from ..images.sensing import BOUNDARIES, KINDS
from ..images.stored import evaluate_images, recover_images
from ..programs.stored import evaluate_programs, solve_programs
from ..runs.folder import model_file
from ..signals.stored import evaluate_signals, recover_signals
from .devices import check_device
from .usage import FILE_HELP, Parser


class _Kind(NamedTuple):
    """A kind of model. Its `recover` writes the output, and returns the relative residuals."""

    name: str
    flags: tuple[str, ...]
    recover: Callable[[Any, argparse.Namespace], tuple[Any, str]]
    evaluate: Callable[[Any, argparse.Namespace], None]


_SIGNALS = _Kind("signals", ("snr", "measurements"), recover_signals, evaluate_signals)
_OTHER_KINDS = {
    ta.nn.ImageRecovery: _Kind("images", ("snr", *FLAGS), recover_images, evaluate_images),
    ta.nn.LearnedQP: _Kind("quadratic programs", ("tol",), solve_programs, evaluate_programs),
}


def recover(arguments: Sequence[str]) -> None:
    options = _recover_parser().parse_args(arguments)
    options.to_folder, options.output = options.output.endswith(("/", os.sep)), Path(options.output)
    if options.noise is not None and not 0 <= options.noise < math.inf:
        raise ValueError(f"--noise must be finite and not negative; got {options.noise}")
    network, kind = _open_model(options, (*FLAGS, "tol"))

    named = {"measurements": options.measurements} | {f"--{k}": vars(options)[k] for k in FILES}
    options.inputs = [path for name, file in named.items() if file for path in files_of(file, name)]
    options.inputs += [] if options.model is None else [options.model]
    if options.residuals is not None:
        check_writable(options.residuals, [*options.inputs, options.output], "--residuals")
    if kind.name != "images":  # Theirs may be a picture or a folder, and is checked by their sizes.
        check_writable(options.output, options.inputs)
    residuals, written = kind.recover(network, options)
    if options.residuals is not None:
        write_array(options.residuals, np.array(residuals)[:, None], "residuals")
    print(f"relative residuals: median {np.median(residuals):.2g}, worst {max(residuals):.2g}")
    print(f"wrote {written}")


def evaluate(arguments: Sequence[str]) -> None:
    parser, _ = _model_parser(
        "evaluate", "Score a model on known signals, images or QPs, beside a baseline."
    )
    parser.add_argument(
        "signals",
        help="a file with one signal a row, a folder of pictures, or a file with q, l and u",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--snr",
        type=float,
        help="the noise to add, in dB; by default none, or an image model's own",
    )
    source.add_argument("--measurements", help="a file with the signals' real measurements")
    parser.add_argument("--seed", type=int, default=0, help="for the noise")
    options = parser.parse_args(arguments)
    if options.snr is not None and not math.isfinite(options.snr):
        raise ValueError(f"--snr must be finite; got {options.snr}")
    network, kind = _open_model(options, (*KINDS, "boundary", "snr", "measurements"))
    kind.evaluate(network, options)


def _open_model(options: argparse.Namespace, flags: Sequence[str]) -> tuple[Any, _Kind]:
    """On its device. `flags` are those of the command that only some kinds of model take."""
    if options.batch_size < 1:
        raise ValueError(f"--batch_size must be at least 1; got {options.batch_size}")
    check_device(options.device, "--device")
    path = options.model = options.model and model_file(options.model)
    if path and path.is_file() and is_picture(path):
        raise ValueError(
            f"{path} stands where a model would. For several pictures, give their folder"
        )
    network = ta.load(path) if path else ta.nn.ImageRecovery.pretrained(1.0)
    kind = _OTHER_KINDS.get(type(network), _SIGNALS)
    for flag in flags:
        if (
            flag not in kind.flags
            and (value := vars(options)[flag]) is not None
            and value is not False
        ):
            raise ValueError(f"--{flag} is not for a model of {kind.name}")
    return network.to(options.device), kind


def _model_parser(command: str, description: str) -> tuple[Parser, Any]:
    """The options of both commands. Also returns the group of those for images."""
    parser = Parser(f"torchadmm {command}", None, description, FILE_HELP)
    parser.add_argument(
        "model",
        type=Path,
        nargs="?",
        help="the model.pt that `torchadmm fit` wrote, or its folder; by default, the prior for "
        "images that ships in the package",
    )
    parser.add_argument("--batch_size", type=int, default=1024, help="rows to work on at a time")
    parser.add_argument("--device", default="cpu", help="such as cpu or cuda")
    images = parser.add_argument_group("for images; an operator replaces the model's own")
    for kind, meaning in KINDS.items():
        images.add_argument(f"--{kind}", metavar="FILE", help=meaning)
    images.add_argument(
        "--boundary", choices=list(BOUNDARIES), help="of a blur; by default the model's, or open"
    )
    return parser, images


def _recover_parser() -> Parser:
    parser, images = _model_parser(
        "recover",
        "Recover images or signals from measurements, or solve QPs. With no model and no "
        "operator, it denoises a picture or fills the gaps in a scan.",
    )
    parser.add_argument(
        "measurements",
        help="for images, an array, picture or folder; for signals, a file with one measurement a "
        "row; for quadratic programs, a file with q, l and u",
    )
    parser.add_argument(
        "--output", required=True, help="the file to write, or a folder for pictures"
    )
    parser.add_argument("--residuals", type=Path, help="where to write each row's |Ax - y|/|y|")
    parser.add_argument("--tol", type=float, help="for quadratic programs; by default 1e-8")
    images.add_argument(
        "--noise", type=float, metavar="SIGMA", help="in y's units; by default it is estimated"
    )
    images.add_argument("--colour", action="store_true", help="an array's planes are colours")
    images.add_argument(
        "--shape", type=int, nargs=2, metavar=("H", "W"), help="for --angles or --trajectory"
    )

    rays = parser.add_argument_group("for parallel-beam tomography")
    rays.add_argument(
        "--angles", metavar="FILE", help="in degrees or radians; y has a row for each"
    )
    rays.add_argument("--axis", type=float, help="its detector; by default it is found")
    scans = parser.add_argument_group("for MRI")
    scans.add_argument("--coils", action="store_true", help="y has a scan of each, coils first")
    scans.add_argument("--maps", metavar="FILE", help="the coils' own; by default, from the scan")
    scans.add_argument("--trajectory", metavar="FILE", help="(..., 2), in cycles a pixel")
    scans.add_argument("--complex", action="store_true", help="the images have a phase")
    scans.add_argument(
        "--centred_image",
        action="store_true",
        help="y is the transform of ifftshift(x), as in fastMRI and BART",
    )
    scans.add_argument("--denoise", action="store_true", help="correct the measured samples too")
    return parser
