"""`torchadmm recover`."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import torchadmm as ta

from ..files import write_array
from ..images.measuring import last_factor
from ..images.recovering import recover_images
from ..programs.stored import solve_programs
from ..signals.stored import SignalModel, recover_signals
from .models import model_parser, open_model


def recover(arguments: Sequence[str]) -> None:
    parser = model_parser("recover", "Recover signals or images from measurements, or solve QPs.")
    parser.add_argument(
        "measurements",
        help="a file with one measurement a row; for images, an array, picture or folder; "
        "for quadratic programs, a file with q, l and u",
    )
    parser.add_argument(
        "--output", required=True, help="the file to write, or a folder for pictures"
    )
    parser.add_argument("--residuals", type=Path, help="where to write each row's ‖Ax − y‖/‖y‖")
    parser.add_argument("--tol", type=float, help="for quadratic programs; by default 1e-8")
    scans = parser.add_argument_group("for a Fourier mask")
    scans.add_argument("--complex", action="store_true", help="the images have a phase")
    scans.add_argument(
        "--centred_image",
        action="store_true",
        help="y is the transform of ifftshift(x), as in fastMRI and BART",
    )
    options = parser.parse_args(arguments)
    to_folder, options.output = options.output.endswith(("/", os.sep)), Path(options.output)

    network, path = open_model(options)
    operator = last_factor(network.operator) if hasattr(network, "operator") else None
    if (options.complex or options.centred_image) and not isinstance(
        operator, ta.operators.MaskedFourier
    ):
        raise ValueError("--complex and --centred_image are for a model with a Fourier mask")
    if isinstance(network, ta.nn.LearnedQP):
        residuals, written = solve_programs(network, options, path)
    elif options.tol is not None:
        raise ValueError("--tol is for a model of quadratic programs")
    elif isinstance(network, ta.nn.ImageRecovery):
        residuals, written = recover_images(network, options, path, to_folder)
    else:
        residuals, written = recover_signals(SignalModel(network, path, options), options, path)
    if options.residuals is not None:
        write_array(options.residuals, np.array(residuals)[:, None], "residuals")
    print(f"relative residuals: median {np.median(residuals):.2g}, worst {max(residuals):.2g}")
    print(f"wrote {written}")
