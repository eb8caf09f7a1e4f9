"""The options that name a model, which `recover` and `evaluate` share."""

import argparse
from pathlib import Path
from typing import Any

import torchadmm as ta

from ..files.formats import is_picture
from ..images.instruments import FLAGS
from ..images.sensing import BOUNDARIES, KINDS
from ..runs.devices import check_device
from ..runs.folder import model_file
from .usage import FILE_HELP, Parser


def model_parser(command: str, description: str) -> tuple[Parser, Any]:
    """With its group of options for images."""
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


def open_model(options: argparse.Namespace) -> tuple[Any, Path | None]:
    """The one that the options of `model_parser` name, on their device, and its file."""
    if options.batch_size < 1:
        raise ValueError(f"--batch_size must be at least 1; got {options.batch_size}")
    check_device(options.device, "--device")
    if options.model is None:
        return ta.nn.ImageRecovery.pretrained(1.0).to(options.device), None
    if (path := model_file(options.model)).is_file() and is_picture(path):
        raise ValueError(
            f"{path} stands where a model would. For several pictures, give their folder"
        )
    network = ta.load(path)
    for flag in () if isinstance(network, ta.nn.ImageRecovery) else FLAGS:
        if (value := getattr(options, flag, None)) is not None and value is not False:
            raise ValueError(f"--{flag} is for a model of images, which {path} is not")
    return network.to(options.device), path
