"""DICOM, NIfTI and BART files, as their own libraries and conventions write them."""

import gzip
import re
import sys

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom.dataset import Dataset, FileMetaDataset

from torchadmm_training import read_array
from torchadmm_training.cli import main
from torchadmm_training.files.folders import read_stack
from torchadmm_training.files.reading import read_grid

from .test_pictures import read_folder

VOLUME = np.arange(3 * 8 * 10, dtype=np.int16).reshape(3, 8, 10) * 7 - 100


def dataset(**tags):
    found = Dataset()
    found.update(tags)
    return found


def dicom(path, values=None, colours="MONOCHROME2", syntax=None, **tags):
    file = dataset(SOPClassUID=pydicom.uid.CTImageStorage, SOPInstanceUID="1.2.3", **tags)
    file.file_meta, file.preamble = FileMetaDataset(), b"II*\0".ljust(128, b"\0")
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    if values is not None:
        file.set_pixel_data(values, colours, 8 * values.itemsize)
    if syntax is not None:
        file.compress(pydicom.uid.RLELossless)
        file.file_meta.TransferSyntaxUID = syntax
    file.save_as(path, enforce_file_format=True)
    return str(path)


def bart(path, values):
    sizes = " ".join(map(str, [*values.shape, *[1] * (16 - values.ndim)]))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes} \n# Command\nones 2 3 4 x\n")
    path.with_suffix(".cfl").write_bytes(values.astype("<c8").tobytes("F"))


def pages(source):
    return np.stack(list(read_stack(str(source), "images", grey=False)[0].values()))


@pytest.mark.parametrize("syntax", [None, pydicom.uid.RLELossless])
def test_dicom_in_hounsfield_units_whatever_its_name_and_preamble(syntax, tmp_path):
    scale = {"RescaleSlope": 2, "RescaleIntercept": -1024}
    for values in (VOLUME, VOLUME[:1]):
        path = dicom(tmp_path / "IM0001", values.squeeze(), syntax=syntax, **scale)
        assert pages(path) == pytest.approx(2 * values - 1024)
    assert read_array(path) == pytest.approx(2 * VOLUME[0] - 1024)


def test_each_frame_of_an_enhanced_dicom_has_its_own_slope(tmp_path):
    scales = [dataset(RescaleSlope=slope, RescaleIntercept=0) for slope in (1, 2, 3)]
    groups = [dataset(PixelValueTransformationSequence=[scale]) for scale in scales]
    path = dicom(tmp_path / "a.dcm", VOLUME, PerFrameFunctionalGroupsSequence=groups)
    assert pages(path) == pytest.approx(VOLUME * np.arange(1, 4)[:, None, None])


def test_dicom_in_colour(tmp_path):
    path = dicom(tmp_path / "a.dcm", np.moveaxis(VOLUME.astype(np.uint8), 0, -1), "RGB")
    assert pages(path)[0] == pytest.approx(VOLUME.astype(np.uint8) / 255)


def test_a_folder_of_a_scanner(tmp_path, capsys):
    dicom(tmp_path / "report.dcm")
    dicom(tmp_path / "IM1", VOLUME[0])
    nibabel.save(nibabel.Nifti1Image(VOLUME[1], np.eye(4)), tmp_path / "b.nii.gz")
    assert np.stack(list(read_folder(tmp_path).values())) == pytest.approx(VOLUME[:2])
    assert capsys.readouterr().err.endswith("kind: report.dcm\n")
    dicom(tmp_path / ".ct", VOLUME[0], RescaleSlope=1, RescaleIntercept=-800)
    main(["recover", f"{tmp_path}/.ct", "--noise=0", f"--output={tmp_path}/c.png"])
    black = re.search(r"black for (\S+);", capsys.readouterr().err)[1]
    assert float(black) == pytest.approx(-900, abs=1)
    (picture,) = read_folder(tmp_path).values()
    assert picture == pytest.approx((VOLUME[0] + 100) / np.ptp(VOLUME[0]), abs=0.002)
    assert "among pictures" in capsys.readouterr().err


def test_a_scanners_unsigned_values_are_written_as_they_are(tmp_path):
    values = (VOLUME[0] + 100).astype(np.uint16)
    path = dicom(tmp_path / "a.dcm", values)
    main(["recover", path, "--noise=0", f"--output={tmp_path}/x.png"])
    assert np.asarray(Image.open(tmp_path / "x.png"), int) == pytest.approx(values, abs=2)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("order", "<>")
def test_nifti_slice_by_slice_and_volume_by_volume(kind, name, order, tmp_path):
    volumes = np.stack([VOLUME, -VOLUME]).transpose(2, 3, 1, 0)
    image = kind(volumes, np.eye(4), kind.header_class(endianness=order), dtype=np.int16)
    image.header.set_slope_inter(0.5, 10)
    nibabel.save(image, tmp_path / name)
    assert pages(tmp_path / name) == pytest.approx(np.concatenate([VOLUME, -VOLUME]) / 2 + 10)


def test_complex_nifti(tmp_path):
    nibabel.save(nibabel.Nifti1Image(VOLUME[0] * (1 + 2j), np.eye(4)), tmp_path / "a.nii")
    assert pages(tmp_path / "a.nii")[0] == pytest.approx(VOLUME[0] * (1 + 2j))


@pytest.mark.parametrize("name", ["scan.cfl", "scan.hdr", "scan", "scan:transpose"])
def test_barts_coils_come_first(name, tmp_path):
    scan = (VOLUME * (1 + 2j)).astype("<c8")
    scan.view(np.uint8).flat[:2] = list(b"\x1f\x8b")  # By chance, the mark of gzip.
    for spatial in (0, 2):
        bart(tmp_path / "scan", np.expand_dims(np.moveaxis(scan, 0, -1), spatial))
        assert np.array_equal(
            read_grid(tmp_path / name, "scan"), scan.swapaxes(1, 2) if ":" in name else scan
        )


def test_barts_real_matrix_is_real(tmp_path):
    bart(tmp_path / "A", VOLUME[0])
    assert read_array(tmp_path / "A.cfl") == pytest.approx(VOLUME[0])


@pytest.mark.parametrize("library", ["pydicom", "nibabel"])
def test_a_missing_library_names_its_extra(library, tmp_path, monkeypatch):
    dicom(tmp_path / "a.dcm", VOLUME)
    nibabel.save(nibabel.Nifti1Image(VOLUME, np.eye(4)), tmp_path / "b.nii")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf"needs {library}: pip install 'torchadmm\[medical\]'"):
        read_folder(tmp_path)


def test_what_cannot_be_read_is_named(tmp_path):
    dicom(tmp_path / "report.dcm")
    dicom(tmp_path / "packed.dcm", VOLUME, syntax=pydicom.uid.JPEGLosslessSV1)
    nibabel.save(nibabel.Nifti1Pair(VOLUME, np.eye(4)), tmp_path / "pair.img")
    whole = nibabel.Nifti1Image(VOLUME, np.eye(4)).to_bytes()
    (tmp_path / "cut.nii").write_bytes(whole[:-9])
    (tmp_path / "cut.nii.gz").write_bytes(gzip.compress(whole)[:-20])
    for name in ("alone", "short"):
        bart(tmp_path / name, VOLUME)
    (tmp_path / "alone.hdr").unlink()
    (tmp_path / "short.cfl").write_bytes(bytes(80))
    for name, message in {
        "report.dcm": "without an image",
        "packed.dcm": "no installed decoder reads its JPEG Lossless",
        "pair.hdr": "format that is not read",
        "cut.nii": "truncated",
        "cut.nii.gz": "truncated",
        "alone.cfl": "alone.hdr is missing",
        "short.cfl": "truncated",
    }.items():
        with pytest.raises(ValueError, match=f"{name}: .*{message}"):
            pages(tmp_path / name)
