"""Each format is told by its content, and gives the right table or a refusal that names it."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
import torch

from torchadmm_training import read_array

A = np.array([[0, 0.64, -0.5], [1.25, 0, 0], [-2.5, 0.75, 0], [0, 0, 3.5]])
Z = A + 1j * (0.5 - A)
SPARSE = scipy.sparse.coo_array(A)
TRIPLETS = "".join(f"{i + 1} {j + 1} {A[i, j]}\n" for i, j in np.argwhere(A))


def spelled(table, spell, delimiter=" "):
    return "".join(delimiter.join(map(spell, row)) + "\n" for row in table.tolist())


def octave(name, kind, body, **fields):
    fields = {"name": name, "type": kind, **(fields or {"rows": 4, "columns": 3})}
    return "".join(f"# {key}: {value}\n" for key, value in fields.items()) + body + "\n\n"


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def hdf5(file, arrays, attributes=None):
    with h5py.File(file, "w") as opened:
        for name, array in arrays.items():
            opened[name] = array
        for name, values in (attributes or {}).items():
            opened[name].attrs.update(values)


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)


def old_torch(file, value):
    torch.save(value, file, _use_new_zipfile_serialization=False)


def pair(z):
    return f"({z.real},{z.imag})"


CSV = spelled(A, str, ",")
MARKET = f"%%MatrixMarket matrix coordinate real general\n% note\n4 3 6\n{TRIPLETS}"
REAL = {
    "Matrix Market": MARKET,
    "Matrix Market from Windows": MARKET.replace("\n", "\r\n").encode("utf-16"),
    "Matrix Market from Fortran": MARKET.replace("1.25", "0.125D+01"),
    "dense Matrix Market": saved(scipy.io.mmwrite, A),
    "gzipped Matrix Market": gzip.compress(MARKET.encode()),
    "SciPy": saved(scipy.sparse.save_npz, SPARSE.tocsr()),
    "NumPy": saved(np.save, A),
    "gzipped NumPy": gzip.compress(saved(np.save, A)),
    "NumPy with a setting": saved(np.savez, A=A, rate=1000, note="text"),
    "HDF5": saved(hdf5, {"scan/A": A, "rate": 1000}),
    "MATLAB 7.3 struct": saved(
        hdf5,
        {"data/A": A.T},
        {"data": {"MATLAB_class": "struct"}, "data/A": {"MATLAB_class": "double"}},
    ),
    "Octave's HDF5": saved(hdf5, {"A/value": A.T}, {"A": {"OCTAVE_NEW_FORMAT": 1}}),
    "MATLAB 4": saved(scipy.io.savemat, {"A": A}, format="4"),
    "struct beside a number": saved(scipy.io.savemat, {"data": {"A": A}, "fs": 1000.0}),
    "SuiteSparse": saved(scipy.io.savemat, {"Problem": {"A": SPARSE, "name": "x", "id": 1}}),
    "MATLAB -ascii": spelled(A, "{:16.7e}".format),
    "Octave": octave("A", "matrix", spelled(A, str)) + octave("fs", "scalar", "1000", rows=1),
    "sparse Octave": octave("A", "sparse matrix", TRIPLETS, nnz=6, rows=4, columns=3),
    "Octave by columns": octave("A", "float matrix", "4 3\n" + spelled(A.T, str, "\n"), ndims=2),
    "Excel": saved(workbook, data=[["Title"], [], ["a", "b", "c"], *A.tolist()]),
    "Excel with a dash": saved(workbook, data=[[0, 0.64, "–0.5"], *A[1:].tolist()]),
    "Excel with a margin": saved(workbook, data=[[None, *row] for row in A.tolist()]),
    "comments like Octave's": f"# name: run\n# type: spectra\n{CSV}",
    "units in brackets": f"[-],[m],[s]\n{CSV}",
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "Fortran": spelled(A, lambda v: f"{v:.6E}".replace("E", "D")),
}
COMPLEX = {
    "NumPy's text": saved(np.savetxt, Z, delimiter=","),
    "NumPy's text with spaces": saved(np.savetxt, Z),
    "MATLAB's text": spelled(Z, lambda z: f"{z.real}{z.imag:+}i", ","),
    "Julia's text": spelled(Z, lambda z: f"{z.real} {z.imag:+}im".replace(" +", " + "), "\t"),
    "pairs": spelled(Z, pair),
    "Octave": octave("Z", "complex matrix", spelled(Z, pair)),
    "MATLAB": saved(scipy.io.savemat, {"Z": Z}),
    "HDF5": saved(hdf5, {"Z": Z}),
    "Matrix Market": saved(scipy.io.mmwrite, Z),
}


def written(folder, content, name="a.dat"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("name", ["a.mat", "a.csv", "a"])
@pytest.mark.parametrize("kind", REAL)
def test_the_suffix_does_not_matter(kind, name, tmp_path):
    assert read_array(written(tmp_path, REAL[kind], name)).tolist() == A.tolist()


@pytest.mark.parametrize("name", ["a.mat", "a.csv", "a"])
def test_torchs_old_format_is_read_for_as_long_as_torch_can_do_so_safely(name, tmp_path):
    path = written(tmp_path, saved(old_torch, torch.tensor(A)), name)
    try:
        torch.load(path, weights_only=True)
    except pickle.UnpicklingError:
        with pytest.raises(ValueError, match=r"format from before torch 1\.6"):
            read_array(path)
    else:
        assert read_array(path).tolist() == A.tolist()


@pytest.mark.parametrize("kind", COMPLEX)
def test_complex_numbers(kind, tmp_path):
    path = written(tmp_path, COMPLEX[kind])
    assert read_array(path, allow_complex=True).tolist() == Z.tolist()
    with pytest.raises(ValueError, match="holds complex numbers"):
        read_array(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (octave("X", "matrix", spelled(2 * A, str)) + octave("A", "matrix", spelled(A, str)), "A"),
        (saved(scipy.io.savemat, {"data": {"X": 2 * A, "A": A}}), "data.A"),
        (saved(scipy.io.savemat, {"y": 2 * A, "index": A}), "index"),
        (saved(hdf5, {"a/X": 2 * A, "a/b": A}), "a/b"),
        (saved(workbook, first=(2 * A).tolist(), second=A.tolist()), "second"),
    ],
    ids=["Octave", "struct", "named as an option", "HDF5", "Excel"],
)
def test_several_arrays_need_a_name(content, name, tmp_path):
    path = written(tmp_path, content)
    with pytest.raises(ValueError, match=f"several arrays; choose one of .*{name}"):
        read_array(path)
    assert read_array(f"{path}:{name}:transpose").tolist() == A.T.tolist()


def test_a_numeric_header_over_an_index(tmp_path):
    rows = "".join(f"{k},{line}\n" for k, line in enumerate(CSV.split()))
    path = written(tmp_path, f",400,410,420\n{rows}")
    with pytest.raises(ValueError, match=r"a\.dat:index"):
        read_array(path)
    assert read_array(f"{path}:index").tolist() == A.tolist()


def test_the_row_names_of_r_and_the_imaginary_unit_of_excel(tmp_path):
    path = written(tmp_path, '"V1" "V2"\n"4" 0.5 0.25\n"9" 1.5 2.5\n')
    with pytest.raises(ValueError, match="names of the rows"):
        read_array(path)
    assert read_array(f"{path}:index").tolist() == [[0.5, 0.25], [1.5, 2.5]]
    path = written(tmp_path, "1+i,2-i\n3,4i\n")
    assert read_array(path, allow_complex=True).tolist() == [[1 + 1j, 2 - 1j], [3, 4j]]


def zipped(file, name):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, CSV)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(A), "format that is not read"),
        (b"PAR1\x15\x04\x15\0", "format that is not read"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "format that is not read"),
        (str(A.tolist()), "line 1, column 1"),
        (json.dumps(A.tolist(), indent=1), "line 3"),
        (saved(zipped, "a.csv"), "format that is not read"),
        (saved(workbook, data=[[1, 2], ["#NV", 3], [4, 5]]), "line 2, column 1"),
        (saved(scipy.io.savemat, {"note": "text", "fs": 5}), "no array of numbers"),
        (saved(workbook, data=[[1, 2], ["=A1", "=B1"]]), "row 2 has a formula"),
        (saved(workbook, data=[[1, 2], [3, "#DIV/0!"]]), "line 2, column 2"),
        (MARKET.replace("1.25", "1,25"), "line 6"),
        (MARKET.replace("1.25", "1.25 2"), "must have 3 numbers"),
        (MARKET[:-8], "truncated"),
        (REAL["sparse Octave"].replace("4 3 3.5", ""), "must have 18 numbers"),
        (REAL["gzip"][:-12], "truncated"),
        ('15,"(2,500)"\n51,72\n', "lines? 1"),
        ('0.5\n""\n2.5\n', "line 2"),
        ("1,2\n####,3\n", "line 2, column 1"),
        ("1,2\n(5),3\n", "lines 1 to 2"),
        (",2.5,3.5\n4.5,5,6\n7.5,8,9\n", "line 1, column 1 is an empty cell"),
        ("1,2\n3x,4\n", "line 2, column 1"),
    ],
    ids=lambda value: value if len(value) < 25 and isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named_without_harmful_advice(content, message, tmp_path):
    with pytest.raises(ValueError, match=message) as refusal:
        read_array(written(tmp_path, content))
    assert ":index" not in str(refusal.value)


def test_what_first_shows_far_down_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr("torchadmm_training.files.text._CHARACTERS_AT_A_TIME", 2**14)
    start = "0;5;0\n" * 4000
    assert read_array(written(tmp_path, f"{start}1,5;2;3\n"))[-1].tolist() == [1.5, 2, 3]
    for end, message in [("1;2", "has 2 values"), ("1;NaN;3", "column 2"), ("1;2;3;4", "has 4")]:
        with pytest.raises(ValueError, match=f"line 4001.*{message}"):
            read_array(written(tmp_path, f"{start}{end}\n"))


CAPPED = """
import gzip, resource, numpy, psutil, scipy.sparse
from torchadmm_training import read_array

scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array((20_000, 20_000)))
line = b"0,5," * 500 + b"\\n"
for name, count in (("small.gz", 100), ("table.gz", 20_000), ("bomb.gz", 100_000)):
    with gzip.open(name, "wb", compresslevel=1) as file:
        file.writelines([line * 100] * (count // 100))
read_array("small.gz")
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27, -1))
for name in ("sparse.npz", "table.gz", "bomb.gz", "small.gz"):
    try:
        print(read_array(name).shape)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_under_a_cap_on_memory(tmp_path):
    *refusals, last = subprocess.check_output(
        [sys.executable, "-c", CAPPED], cwd=tmp_path, text=True
    ).splitlines()
    assert ["too large" in line for line in refusals] == [True] * 3
    assert last == "(100, 1000)"
