"""The parsing that is our own gives the right table, or an error that names the file."""

import random

import numpy as np
import pytest

from torchadmm_training import read_array

from .test_formats import COMPLEX, REAL

SPELLINGS = [repr, "{:.17e}".format, "{:+.17E}".format, lambda v: f"{v:.17e}".replace("e", "D")]
FAULTS = ["", "NaN", "#N/A", "x7", "1.2.3", "1e", "--4", "5%", "1_0", "0x1f", "inf", "1e999", "٣"]


def random_file(rng, fault=None):
    height, width = rng.randint(2, 6), rng.randint(2, 5)
    table = [
        [rng.choice([0.0, 7.0, rng.gauss(0, 1) * 10 ** rng.randint(-9, 9)]) for _ in range(width)]
        for _ in range(height)
    ]
    delimiter, spell = rng.choice([",", ", ", ";", "\t", " ", "   ", "|"]), rng.choice(SPELLINGS)
    mark = "." if "," in delimiter else rng.choice(".,")
    quote, end = rng.choice(["", "", '"']), rng.choice(["", "", delimiter])
    cells = [[spell(value).replace(".", mark) for value in row] for row in table]
    if fault is not None:
        cells[rng.randrange(1, height)][rng.randrange(width)] = fault
    lines = [delimiter.join(quote + cell + quote for cell in row) + end for row in cells]
    if rng.random() < 0.5:
        lines.insert(0, delimiter.join(f"Größe{k}" for k in range(width)))
    for extra in rng.sample(["", "# a comment", "  ", "% 1 2 3"], rng.randint(0, 2)):
        lines.insert(rng.randint(0, len(lines)), extra)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-32", *["cp1252"] * (fault != "٣")]
    return table, rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(encodings))


def test_any_way_of_writing_a_table_reads_back(tmp_path):
    rng, path = random.Random(0), tmp_path / "a"
    for _ in range(1000):
        table, content = random_file(rng)
        path.write_bytes(content)
        assert read_array(path).tolist() == table, content


def test_a_spoilt_cell_never_passes(tmp_path):
    rng, path = random.Random(1), tmp_path / "a"
    for _ in range(1000):
        path.write_bytes(random_file(rng, rng.choice(FAULTS))[1])
        with pytest.raises(ValueError, match=r"(line|row) \d"):
            read_array(path)


def test_damaged_text_gives_finite_numbers_or_a_message(tmp_path):
    rng, path, messages = random.Random(2), tmp_path / "a", []
    texts = [
        content.encode() for content in [*REAL.values(), *COMPLEX.values()] if type(content) is str
    ]
    for _ in range(1500):
        content = bytearray(rng.choice([rng.choice(texts), random_file(rng)[1]]))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(content))
            content[place : place + rng.randint(0, 2)] = rng.choices(b'0.,;-e \n"#(j\0', k=1)
        path.write_bytes(content)
        try:
            table = read_array(path, allow_complex=True)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert table.ndim == 2
            assert np.isfinite(table).all()
    assert len(messages) > 500
    assert all(message.startswith(f"file: {path}: ") for message in messages)
    # `errors_naming` would also dress up a slip of our own.
    assert not [m for m in messages if "index out of" in m or "NoneType" in m or "unpack" in m]
