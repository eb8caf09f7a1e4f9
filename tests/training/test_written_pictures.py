"""A picture is written in its input's depth and range, and a stack shares one scale."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage
import tifffile
from PIL import Image

from torchadmm import operators as op
from torchadmm_training.cli import main
from torchadmm_training.files.folders import read_stack

SCENE = skimage.data.camera()[100:228:4, 200:392:4] / 255


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recover(source, output, *words):
    """With no noise, the result is the input."""
    main(["recover", source, f"--output={output}", "--noise=0", *words])


def stored(path):
    return tifffile.imread(path) if path.endswith(".tif") else np.asarray(Image.open(path))


def close(found, right, share=0.005):
    np.testing.assert_allclose(found, right, rtol=0, atol=share * np.ptp(1.0 * right))


@pytest.mark.parametrize(
    ("dtype", "low", "size", "output"),
    [
        ("u1", 0, 12, "x.png"),
        ("u1", 0, 255, "x.tif"),
        ("u1", 0, 255, "x.bmp"),
        ("u2", 0, 1000, "x.png"),
        ("u2", 30000, 600, "x.png"),
        ("u2", 30000, 600, "x.pgm"),
        ("u2", 30000, 600, "x.tif"),
        ("i2", -1000, 2000, "x.tif"),
        ("i4", -1e6, 3e6, "x.tif"),
        ("f4", -3, 50, "x.tif"),
        ("f8", 0, 1e-3, "x.tif"),
    ],
)
def test_the_stored_values_come_back(dtype, low, size, output):
    tifffile.imwrite("y.tif", values := (low + size * SCENE).astype(dtype))
    recover("y.tif", output)
    close(stored(output), values)
    assert stored(output).dtype == dtype or output == "x.pgm"


@pytest.mark.parametrize("output", ["x.png", "x.pgm", "x.tif"])
def test_colours_keep_sixteen_bits(output):
    values = (np.stack([SCENE, 1 - SCENE, SCENE**2], -1) * 600 + 30000).astype(np.uint16)
    Path("y.png").write_bytes(imagecodecs.png_encode(values))
    recover("y.png", output)
    found = read_stack(output, "x", grey=False)[0][output]
    close(65535 * np.moveaxis(found, 0, -1), values)


def test_a_format_that_cannot_hold_the_type_gets_its_whole_range(capsys):
    tifffile.imwrite("ct.tif", signed := (2000 * SCENE - 1000).astype(np.int16))
    recover("ct.tif", "x.png")
    close(stored("x.png"), signed.astype(int) + 32768)
    assert "black for -32768" in capsys.readouterr().err
    tifffile.imwrite("deep.tif", deep := (65535 * SCENE).astype(np.uint16))
    recover("deep.tif", "x.bmp")
    close(stored("x.bmp"), deep / 257)
    assert "white stands for 65535" in capsys.readouterr().err


@pytest.mark.parametrize("top", [0.002, 0.3, 100])
def test_a_stack_or_a_folder_shares_one_scale(top):
    np.save("stack", np.stack([top * SCENE, 4 * top * SCENE]))
    Path("frames").mkdir()
    tifffile.imwrite("frames/a.tif", top * SCENE)
    tifffile.imwrite("frames/b.tif", np.float32(4 * top * SCENE))
    for source, output, dtype in (("stack.npy", "first", "u1"), ("frames", "second", "u2")):
        recover(source, output)
        dim, bright = (stored(str(path)) for path in sorted(Path(output).iterdir()))
        assert bright.mean() / dim.mean() == pytest.approx(4, rel=0.02)
        assert dim.dtype == dtype


def test_signed_floats_are_not_clipped():
    np.save("y", 2 * SCENE - 1)
    recover("y.npy", "x.png")
    assert np.corrcoef(stored("x.png").ravel(), SCENE.ravel())[0, 1] > 0.999


def test_a_section_is_not_rounded_to_the_levels_of_its_sinogram():
    angles = np.arange(0.0, 180, 6)
    sinogram = op.Radon(angles, 32)(SCENE[:, :32]).numpy()
    np.save("angles", angles)
    tifffile.imwrite("y.tif", (255 * sinogram / sinogram.max()).astype(np.uint8))
    recover("y.tif", "x.tif", "--angles=angles.npy")
    recover("y.tif", "x.npy", "--angles=angles.npy")
    close(stored("x.tif"), np.load("x.npy"), 1e-6)
