import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from torchadmm_training import RecoveryData
from torchadmm_training.files.folders import read_stack

DEEP = (np.arange(48 * 64).reshape(48, 64) * 7).astype(np.uint16)
COLOUR = np.stack([DEEP] * 3, -1)

WRITERS = {
    "grey.png": lambda path: Image.fromarray(DEEP).save(path),
    "colour.png": lambda path: path.write_bytes(imagecodecs.png_encode(COLOUR)),
    "grey.pgm": lambda path: path.write_bytes(b"P5 64 48 65535\n" + DEEP.astype(">u2").tobytes()),
    "colour.ppm": lambda path: path.write_bytes(
        b"P6 64 48 65535\n" + COLOUR.astype(">u2").tobytes()
    ),
    "colour.tif": lambda path: tifffile.imwrite(path, COLOUR, compression="lzw"),
    "planes.tif": lambda path: tifffile.imwrite(
        path, np.stack([DEEP] * 3), photometric="rgb", planarconfig="separate"
    ),
    "negative.tif": lambda path: tifffile.imwrite(path, ~DEEP, photometric="miniswhite"),
    "float64.tif": lambda path: tifffile.imwrite(path, DEEP / 65535),
    "no suffix": lambda path: Image.fromarray(DEEP).save(path, "PNG"),
}


def read_folder(folder):
    return read_stack(str(folder), "images", grey=True)[0]


@pytest.mark.parametrize("name", WRITERS)
def test_full_depth(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert read_folder(tmp_path)[name] == pytest.approx(DEEP / 65535, abs=1e-6)


def test_only_hidden_files_are_skipped_without_a_word(tmp_path, capsys):
    for folder in ("more", ".cache"):
        (tmp_path / folder).mkdir()
        WRITERS["grey.png"](tmp_path / folder / "a.png")
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([DEEP, DEEP]))
    (tmp_path / "._a.png").write_bytes(b"\0\5\x16\7")
    (tmp_path / "notes.txt").write_text("hello")
    assert list(read_folder(tmp_path)) == ["more/a.png", "stack[1].tif", "stack[2].tif"]
    assert capsys.readouterr().err.endswith("known kind: notes.txt\n")


def test_no_plane_of_a_tiff_is_lost_or_scrambled(tmp_path):
    flat = (DEEP // 256).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", np.stack([flat] * 5), imagej=True, truncate=True)
    tifffile.imwrite(tmp_path / "b.tif", COLOUR, photometric="minisblack", planarconfig="contig")
    tifffile.imwrite(tmp_path / "c.tif", flat, extratags=[(274, "H", 1, 6, True)])
    *planes, turned = read_folder(tmp_path).values()
    assert [plane.shape for plane in planes] == [(48, 64)] * 8
    assert turned == pytest.approx(np.rot90(flat, -1) / 255)


def test_a_bad_picture_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.full((4, 4), np.nan, np.float32))
    with pytest.raises(ValueError, match=r"a\.tif: it has pixels that are NaN"):
        read_folder(tmp_path)
    (tmp_path / "a.tif").write_bytes(b"")
    with pytest.raises(ValueError, match=r"a\.tif: this picture is truncated"):
        read_folder(tmp_path)


def test_part_of_a_single_picture_is_held_out(tmp_path):
    WRITERS["grey.png"](tmp_path / "a.png")
    data = RecoveryData(images=str(tmp_path))
    held = set(data.validation_batch()["signals"].flatten().tolist())
    assert not held & set(data.draw(100, np.random.default_rng(0))["signals"].flatten().tolist())


@pytest.mark.parametrize(
    ("dtype", "white"), [("u1", 255), ("u2", 65535), (">u2", 65535), ("i2", 32767), ("i4", 65535)]
)
def test_the_scale_follows_from_the_type_alone(dtype, white, tmp_path):
    for top in (100, 1000, 1030, 5000, 30000, 70000):
        values = (DEEP / DEEP.max() * min(top, np.iinfo(dtype).max)).astype(dtype)
        tifffile.imwrite(tmp_path / "a.tif", values)
        assert read_folder(tmp_path)["a.tif"] == pytest.approx(values / white)


def test_a_pgm_or_ppm_states_its_white(tmp_path):
    dim = DEEP // 25
    blue = np.stack([0 * dim, 0 * dim, 4 * dim], -1)
    (tmp_path / "a.pgm").write_bytes(b"P5 64 48 4095\n" + dim.astype(">u2").tobytes())
    (tmp_path / "b.ppm").write_bytes(b"P6 64 48 4095\n" + blue.astype(">u2").tobytes())
    for name, wanted in {"a.pgm": dim, "b.ppm:transpose": 0.114 * 4 * dim.T}.items():
        (found,) = read_stack(str(tmp_path / name), "images", grey=True)[0].values()
        assert found == pytest.approx(wanted / 4095, abs=1e-5)


def test_a_huge_picture_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    WRITERS["grey.png"](tmp_path / "a.png")
    with pytest.raises(ValueError, match=r"a\.png: it is too large"):
        read_folder(tmp_path)
