"""`torchadmm evaluate`."""

import math
from collections.abc import Sequence

import torchadmm as ta

from ..images.evaluating import evaluate_images
from ..programs.stored import evaluate_programs
from ..signals.stored import SignalModel, evaluate_signals
from .models import model_parser, open_model


def evaluate(arguments: Sequence[str]) -> None:
    parser, _ = model_parser(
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

    network, path = open_model(options)
    if isinstance(network, ta.nn.ImageRecovery) or path is None:
        evaluate_images(network, options)
    elif isinstance(network, ta.nn.LearnedQP):
        evaluate_programs(network, options)
    else:
        evaluate_signals(SignalModel(network, path, options), options)
