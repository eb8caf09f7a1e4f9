"""DICOM images and NIfTI volumes, through pydicom and nibabel."""

from pathlib import Path
from typing import Any

import numpy as np

from torchadmm._support.extras import from_extra

from .limits import Refused, check_memory


def dicom_pages(path: Path) -> list[Any]:
    """Grey ones in their modality's units, such as Hounsfield's; colours come last."""
    pydicom = from_extra("pydicom", "medical", "a DICOM file")
    file = pydicom.dcmread(path)
    if not {"PixelData", "FloatPixelData", "DoubleFloatPixelData"} & set(file.dir()):
        return []
    count = int(file.get("NumberOfFrames") or 1)
    check_memory((count, file.Rows, file.Columns, file.SamplesPerPixel))
    colours = (file.SamplesPerPixel,) * (file.SamplesPerPixel > 1)
    stored = _decoded(pydicom, file).reshape(-1, file.Rows, file.Columns, *colours)
    if file.PhotometricInterpretation == "PALETTE COLOR":
        return list(pydicom.pixels.apply_color_lut(stored, file))
    if colours:
        is_full = file.BitsStored == 8 * stored.itemsize
        return list(stored if is_full else stored / (2**file.BitsStored - 1))
    unit = float(file.get("DoseGridScaling") or 1)
    scaled = [pydicom.pixels.apply_modality_lut(x, _scaling(file, k)) for k, x in enumerate(stored)]
    return scaled if unit == 1 else [unit * values for values in scaled]


def _decoded(pydicom: Any, file: Any) -> Any:
    try:
        return pydicom.pixels.pixel_array(file)
    except RuntimeError as error:  # It does not tell a weak decoder from a damaged stream.
        reason = " ".join(str(error).split())
        raise Refused(
            f"no installed decoder reads its {file.file_meta.TransferSyntaxUID.name}. Unless it is "
            f"damaged, one of pydicom's plugins will, such as python-gdcm ({reason})"
        ) from None


def _scaling(file: Any, frame: int) -> Any:
    """What holds the slope and intercept. An enhanced file has them for each frame, or for all."""
    groups = [
        *file.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *file.get("SharedFunctionalGroupsSequence", []),
    ]
    found = (item for g in groups for item in g.get("PixelValueTransformationSequence", []))
    return next(found, file)


def nifti_pages(path: Path) -> list[Any]:
    """The slices `[:, :, k]` in the file's own units, and one volume after another."""
    nibabel = from_extra("nibabel", "medical", "a NIfTI file")
    with path.open("rb") as file:
        kind = nibabel.Nifti2Image if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        dtype = image.get_data_dtype()
        if dtype.names:
            raise Refused("it is a NIfTI file in colour; save each colour by itself")
        check_memory(image.shape, dtype.itemsize)
        volumes = np.atleast_2d(np.asarray(image.dataobj))
    return list(np.moveaxis(volumes.reshape(*volumes.shape[:2], -1, order="F"), -1, 0))
