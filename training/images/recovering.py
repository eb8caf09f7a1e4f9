"""`torchadmm recover` for a model of images."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchadmm as ta
from torchadmm.operators import Blockwise, MaskedFourier, Operator

from ..files import check_writable, locate, read_stack, write_array
from ..files.reading import single
from ..files.writing import ARRAY_SUFFIXES, PICTURE_SUFFIXES, write_picture
from ..runs.console import progress_bar, say
from ..runs.scores import relative_residuals
from .measuring import last_factor, measured_entries, with_phase
from .sensing import KINDS

_PIXELS_AT_A_TIME = 2**18
_UNMEASURED = 0.02
"""The share of a mask's entries that may be zero by chance."""
_FAILED = 0.1
"""A relative residual, beyond the noise."""


@torch.no_grad()
def recover_images(
    network: ta.nn.ImageRecovery, options: argparse.Namespace, model: Path, to_folder: bool
) -> tuple[Any, str]:
    """Returns the relative residuals, and what it wrote."""
    output, source = options.output, options.measurements
    if options.complex and isinstance(network.operator, MaskedFourier):
        network = network.with_operator(with_phase(network.operator))
    # The last dimension of block measurements is no side of an image.
    told = isinstance(network.operator, Blockwise) and not Path(source).is_dir()
    told = told and not source.endswith(":stack-first")
    arrays, pictures = read_stack(source + ":stack-first" * told, "measurements", grey=False)
    files = [name for name in (source, *(getattr(options, kind) for kind in KINDS)) if name]
    inputs = [model, *(Path(n) if Path(n).is_dir() else locate(n, "file")[0] for n in files)]
    to_folder = to_folder or output.is_dir() or not output.suffix
    if to_folder:
        _check_folder(output, inputs[1])
    else:
        check_writable(output, inputs, suffixes=[*ARRAY_SUFFIXES, *PICTURE_SUFFIXES])
    if options.residuals is not None:
        check_writable(options.residuals, [*inputs, output], "--residuals")
    measured = {
        name: _checked(network.operator, single(y), name, options.centred_image)
        for name, y in arrays.items()
    }

    images, residuals = {}, []
    for name, y in progress_bar(measured.items(), unit="file", desc="recover"):
        images[name], misfit = _recovered(network, y, options)
        residuals += misfit.tolist()
    if to_folder:
        _write_folder(output, images, pictures, inputs)
    else:
        _write_file(output, list(images.values()))
    limit = _FAILED + (0 if network.snr is None else 2 * 10 ** (-network.snr / 20))
    if failed := sum(residual > limit for residual in residuals):
        advice = " If the images have a phase, give --complex." * network.operator.real_input
        say(f"warning: {failed} of the images do not explain their measurements.{advice}")
    return residuals, str(output)


def _checked(A: Operator, y: Tensor, name: str, centred_image: bool) -> Tensor:
    """The model would take a zero for a measurement, so y must come from the model's mask."""
    A = A.for_output(tuple(y.shape))
    if A.out_shape and y.shape[-len(A.out_shape) :] != A.out_shape:
        raise ValueError(
            f"measurements: {name} has shape {tuple(y.shape)}, but must end in {A.out_shape}"
        )
    mask = measured_entries(A)
    if mask is None or not y.any():
        return y
    if isinstance(last_factor(A), MaskedFourier):
        y = _in_fft_order(y, name, centred_image)
    # Black pixels are zero too, so other pixels must show that the mask is another.
    differs = y.is_complex() or bool(y[..., ~mask.cpu()].any())
    missing = float((y[..., mask.cpu()] == 0).float().mean())
    if differs and missing > _UNMEASURED:
        say(
            f"warning: {name} is zero at {missing:.0%} of the entries that the model's mask "
            "measures. If it comes from another mask, give that with --fourier_mask or "
            "--pixel_mask."
        )
    return y


def _in_fft_order(y: Tensor, name: str, centred_image: bool) -> Tensor:
    if not y.is_complex():
        raise ValueError(f"measurements: {name} is real, but mask · fft2(x) is complex")
    shifted = torch.fft.ifftshift(y, (-2, -1))
    middle, corner = (t.roll((2, 2), (-2, -1))[..., :5, :5].norm() for t in (shifted, y))
    if middle > 3 * corner:
        advice = ". If the result's quadrants are swapped, give --centred_image"
        advice *= not centred_image
        say(f"{name} has zero frequency in the middle, so it is shifted{advice}")
        y = shifted
    for dim in (-2, -1) if centred_image else ():
        size = y.shape[dim]
        turns = torch.arange(size) * (size // 2) % size / size
        y = (y.movedim(dim, -1) * torch.exp(-2j * math.pi * turns)).movedim(-1, dim)
    return y


def _recovered(network: Any, y: Tensor, options: argparse.Namespace) -> tuple[Tensor, Tensor]:
    """The images, and ‖Ax − y‖/‖y‖ for each."""
    A = network.operator.for_output(tuple(y.shape))
    ndim = len(A.out_shape or (1, 1))
    flat = y.reshape(-1, *y.shape[-ndim:])
    pixels = math.prod(A.in_shape or flat.shape[1:])
    count = min(options.batch_size, max(_PIXELS_AT_A_TIME // pixels, 1))
    x = torch.cat([network(part.to(options.device)).cpu() for part in flat.split(count)])
    mask = measured_entries(A)
    flat = flat if mask is None else flat * mask.cpu()
    return x.reshape(*y.shape[:-ndim], *x.shape[1:]), relative_residuals(A(x).cpu(), flat)


def _write_file(path: Path, images: list[Tensor]) -> None:
    if len({x.shape for x in images}) > 1:
        raise ValueError("the images differ in size, so --output must be a folder")
    x = images[0] if len(images) == 1 else torch.stack(images)
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        write_array(path, x.numpy(), "images")
    elif len(images) == 1 and (math.prod(x.shape[:-2]) == 1 or x.shape[:-2] == (3,)):
        write_picture(path, x.reshape(-1, *x.shape[-2:]).numpy())
    else:
        raise ValueError("there are several images, so --output must be a folder or an array")


def _check_folder(folder: Path, source: Path) -> None:
    if folder.is_file():
        raise ValueError(f"--output {folder} is a file, and has no suffix to tell a format")
    inner, outer = folder.resolve(), source.resolve()
    if source.is_dir() and (outer.is_relative_to(inner) or inner.is_relative_to(outer)):
        raise ValueError(
            f"--output {folder} overlaps {source}, whose pictures could be lost; name a new folder"
        )


def _write_folder(
    folder: Path, images: dict[str, Tensor], are_pictures: bool, inputs: list[Path]
) -> None:
    """Only a picture tells that three images are the colours of one."""
    planned: dict[Path, Tensor] = {}
    for name, x in images.items():
        planes = x.reshape(-1, *x.shape[-2:])
        pictures = [planes] if are_pictures else list(planes.split(1))
        for k, picture in enumerate(pictures, 1):
            number = f"-{k:0{len(str(len(pictures)))}}" * (len(pictures) > 1)
            path = folder / f"{Path(name).with_suffix('')}{number}.png"
            planned[folder / f"{name}{number}.png" if path in planned else path] = picture
    for path in planned:
        path.parent.mkdir(parents=True, exist_ok=True)
        check_writable(path, inputs, suffixes=[".png"])
    for path, picture in planned.items():
        write_picture(path, picture.numpy())
