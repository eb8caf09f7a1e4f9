"""`torchadmm recover`."""

import argparse
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import torchadmm as ta

from ..files import check_writable, files_of, write_array
from ..images.instruments import FILES
from ..images.recovering import recover_images
from ..programs.stored import solve_programs
from ..signals.stored import SignalModel, recover_signals
from .models import model_parser, open_model
from .usage import Parser


def recover(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    to_folder, options.output = options.output.endswith(("/", os.sep)), Path(options.output)
    if options.noise is not None and not 0 <= options.noise < math.inf:
        raise ValueError(f"--noise must be finite and not negative; got {options.noise}")

    network, path = open_model(options)
    if options.tol is not None and not isinstance(network, ta.nn.LearnedQP):
        raise ValueError("--tol is for a model of quadratic programs")
    inputs = _inputs(options) + ([] if path is None else [path])
    if options.residuals is not None:
        check_writable(options.residuals, [*inputs, options.output], "--residuals")
    if isinstance(network, ta.nn.ImageRecovery) or path is None:
        residuals, written = recover_images(network, options, inputs, to_folder)
    else:
        check_writable(options.output, inputs)
        if isinstance(network, ta.nn.LearnedQP):
            residuals, written = solve_programs(network, options)
        else:
            residuals, written = recover_signals(SignalModel(network, path, options), options)
    if options.residuals is not None:
        write_array(options.residuals, np.array(residuals)[:, None], "residuals")
    print(f"relative residuals: median {np.median(residuals):.2g}, worst {max(residuals):.2g}")
    print(f"wrote {written}")


def _inputs(options: argparse.Namespace) -> list[Path]:
    named = {"measurements": options.measurements} | {f"--{k}": vars(options)[k] for k in FILES}
    return [path for name, source in named.items() if source for path in files_of(source, name)]


def _parser() -> Parser:
    parser, images = model_parser(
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
    rays.add_argument("--angles", metavar="FILE", help="in degrees; y has a row for each")
    rays.add_argument("--axis", type=float, help="its detector; by default the middle one")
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
