"""The options that name a stored model, which `recover` and `evaluate` share."""

import argparse
from pathlib import Path
from typing import Any

import torchadmm as ta

from ..images.sensing import KINDS, chosen_sensing
from ..runs.devices import check_device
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
