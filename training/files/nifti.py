"""NIfTI volumes, through nibabel."""

from pathlib import Path
from typing import Any

import numpy as np

from torchadmm._support.extras import from_extra

from .limits import Refused, check_memory


def pages(path: Path) -> list[Any]:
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
