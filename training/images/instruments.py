"""Which kind of measurement the flags, the model and the file of `torchadmm recover` imply."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchadmm as ta
from torchadmm import operators as op
from torchadmm._support.tensors import is_number

from ..files.bart import is_volume
from ..files.folders import STACKS
from ..files.reading import array_names, take_option
from ..runs.console import say
from .measuring import kind_of, with_phase
from .scans import cartesian, non_cartesian
from .sensing import BOUNDARIES, KINDS, Sensing, chosen_sensing
from .spectra import looks_like_a_scan, looks_like_coils
from .tasks import Instrument, with_operator
from .tomography import with_angles

FILES = (*KINDS, "angles", "trajectory", "maps")
"""The flags that name a file."""
_FOR = {
    "coils": ("cartesian", "trajectory"),
    "maps": ("cartesian", "trajectory"),
    "denoise": ("cartesian", "trajectory"),
    "complex": ("cartesian", "trajectory", "fourier_mask"),
    "centred_image": ("cartesian", "fourier_mask"),
    "boundary": ("kernel",),
    "axis": ("angles",),
    "shape": ("angles", "trajectory"),
    "colour": ("kernel", "other"),
}
"""The kinds of measurement that each flag applies to."""
FLAGS = (*FILES, *_FOR, "noise")
"""All flags that are for images."""
_NAMES = {
    "cartesian": "a Cartesian scan",
    "fourier_mask": "a model with a Fourier mask",
    "kernel": "a blur",
    "other": "noise or a pixel mask",
}


def with_conventions(
    options: argparse.Namespace, network: ta.nn.ImageRecovery
) -> argparse.Namespace:
    """The options, with those that a fastMRI file, a block matrix or a trajectory implies."""
    options, source = argparse.Namespace(**vars(options)), options.measurements
    unordered, order = take_option(source, "measurements", STACKS)
    options.coils, options.says_order = options.coils or bool(options.maps), bool(order)
    file = unordered.removesuffix(":kspace")
    names = {} if options.trajectory or order == "stack-last" else array_names(file)
    has_marks = "ismrmrd_header" in names or len(names.get("mask", ())) == 1
    if not options.trajectory and is_volume(file) and (options.coils or not order):
        raise ValueError(
            f"measurements: {file} is a three-dimensional scan, and recover takes only slices. "
            "Transform it along the readout, as `bart fft -i 1` does, and give one slice at a time."
        )
    options.is_fastmri = len(names.get("kspace", ())) in (3, 4) and has_marks
    if options.is_fastmri:
        say(f"{file} is laid out as fastMRI's files are: centred, with slices and then any coils")
        options.coils = options.coils or len(names["kspace"]) == 4
        options.centred_image = options.says_order = True
        if "mask" in names and options.fourier_mask is None:
            options.fourier_mask = f"{file}:mask:centred"
        options.measurements = f"{file}:kspace:stack-first"
    elif not options.says_order and not Path(source).is_dir():
        is_blocks = options.block_matrix or kind_of(network.operator) == "block_matrix"
        options.measurements += ":stack-first" * bool(is_blocks or options.trajectory)
    return options


def left_out(
    options: argparse.Namespace, network: ta.nn.ImageRecovery, measured: dict[str, Tensor]
) -> None:
    """Beside another operator, a pixel mask marks bad samples. They become NaN, and it is spent."""
    others = any(getattr(options, flag) for flag in FILES if flag != "pixel_mask")
    if not options.pixel_mask or not (
        others
        or options.coils
        or kind_of(network.operator)
        or any(map(looks_like_a_scan, measured.values()))
    ):
        return
    sensing = chosen_sensing({"pixel_mask": options.pixel_mask}, "--")
    assert sensing is not None
    for name, y in measured.items():
        if sensing.values.shape != y.shape[-2:]:
            raise ValueError(
                f"--pixel_mask has shape {tuple(sensing.values.shape)}, but must match the "
                f"last two sizes of {name}, {tuple(y.shape)}"
            )
        measured[name] = y.masked_fill(sensing.values == 0, torch.nan)
    options.pixel_mask = None


def chosen_instrument(
    options: argparse.Namespace, model: ta.nn.ImageRecovery | None, measured: dict[str, Tensor]
) -> Instrument:
    if len(given := [f"--{flag}" for flag in FILES[:-1] if getattr(options, flag)]) > 1:
        raise ValueError(f"give one of {' and '.join(given)}, not both")
    sensing = chosen_sensing({kind: getattr(options, kind) for kind in KINDS}, "--")
    name, y = next(iter(measured.items()))
    kind = _kind(options, sensing, model, y)
    sensing = None if sensing is None else sensing.for_shape(tuple(y.shape[-2:]))
    for flag, kinds in _FOR.items():
        value = getattr(options, flag)
        if value is not None and value is not False and kind not in kinds:
            wanted = " or ".join(_NAMES.get(each, f"--{each}") for each in kinds)
            raise ValueError(f"--{flag} is for {wanted}")

    if kind == "angles":
        return with_angles(options)
    if kind == "trajectory":
        instrument = non_cartesian(options)
        if y.shape[: -instrument.ndim].numel() > 1:
            _warn_of_coils(y, name, options, instrument.ndim + 1)
        return instrument
    if kind == "cartesian":
        instrument = cartesian(options, None if sensing is None else sensing.values, y, name)
    else:
        A = replacement(
            op.Identity() if model is None else model.operator, sensing, options.boundary
        )
        instrument = with_operator(with_phase(A) if options.complex else A, kind, options)
    if kind in ("cartesian", "fourier_mask") and instrument.ndim == 2 and looks_like_coils(y):
        _warn_of_coils(y, name, options, 3)
    return instrument


def _kind(
    options: argparse.Namespace,
    sensing: Sensing | None,
    model: ta.nn.ImageRecovery | None,
    y: Tensor,
) -> str:
    if options.angles or options.trajectory:
        return "angles" if options.angles else "trajectory"
    if sensing is not None and sensing.kind != "fourier_mask":
        return "kernel" if sensing.kind == "kernel" else "other"
    if options.coils:
        return "cartesian"
    if model is None or is_general(model):
        is_scan = sensing is not None or options.centred_image or looks_like_a_scan(y)
        return "cartesian" if is_scan else "other"
    own = "fourier_mask" if sensing else kind_of(model.operator)
    return own if own in ("fourier_mask", "kernel") else "other"


def is_general(model: ta.nn.ImageRecovery) -> bool:
    """Whether it was trained for any operator, as the shipped prior was."""
    return model.denoiser == "unet" and is_number(model.operator.as_diagonal(), 1)


def replacement(own: op.Operator, sensing: Sensing | None, boundary: str | None) -> op.Operator:
    """The model's operator, or what the flags put in its place. A circular blur stays circular."""
    blur = own if isinstance(own, op.Convolution) else None
    if sensing is None and boundary is not None and blur is not None:
        return op.Convolution(blur.kernel, blur.in_shape, boundary=BOUNDARIES[boundary])
    if boundary is not None and (sensing is None or sensing.kind != "kernel"):
        raise ValueError("--boundary is for a blur")
    if sensing is None:
        return own
    is_circular = blur is not None and blur.boundary == "circular"
    sensing = sensing._replace(boundary=boundary or ("circular" if is_circular else "open"))
    return sensing.operator((sensing.side_from(1),) * 2, own.real_input or not own._makes_complex)


def _warn_of_coils(y: Tensor, name: str, options: argparse.Namespace, ndim: int) -> None:
    if not options.coils and not options.says_order:
        say(
            f"warning: {name} is taken for {y.shape[-ndim]} separate images, but they look like "
            f"the coils of one scan. If they are, give --coils; if not, {name}:stack-first."
        )
