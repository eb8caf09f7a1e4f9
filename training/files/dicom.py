"""DICOM images, through pydicom."""

from pathlib import Path
from typing import Any

from torchadmm._support.extras import from_extra

from .limits import Refused, check_memory


def pages(path: Path) -> list[Any]:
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
