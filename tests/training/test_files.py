import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchadmm_training import read_array
from torchadmm_training.files.writing import write_array

from ..test_storage import Payload

TABLE = np.array([[1.5, -2.0, 0.25], [3.0, 1e-3, 4.5]])
CLEAN = "1.5,-2,0.25\n3,1e-3,4.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "spaces": b"  1.5   -2 0.25\n 3 1e-3   4.5",
    "comma and space": CLEAN.replace(",", ", ").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "decimal commas and tabs": SEMICOLONS.replace(";", "\t").encode(),
    "decimal commas and spaces": SEMICOLONS.replace(";", " ").encode(),
    "quoted": b'"1,5","-2","0,25"\n"3","1e-3","4,5"\n',
    "header": f"x1,x2,x3\n{CLEAN}".encode(),
    "title and header": f"Messung 3, März;;\n\nGröße;b;c\n{SEMICOLONS}".encode("cp1252"),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "blank lines and comments": b"# made by hand\n\n1.5,-2,0.25\n,,\n\n3,1e-3,4.5\n\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "minus sign": CLEAN.replace("-2", "−2").encode(),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(SAVED_AS[name])
    assert read_array(tmp_path / "a.csv").tolist() == TABLE.tolist()


@pytest.mark.parametrize(
    ("text", "message", "option", "table"),
    [
        ("1,2,3\n4,,6\n", "line 2, column 2 is an empty cell", None, None),
        ("a,b\n\n1,NaN\n", "line 3, column 2 is 'NaN'", None, None),
        ("NA,NA\n1,2\n", "line 1, column 1 is 'NA'", None, None),
        ("1,2,3\n4,5\n", "line 2 has 2 values", None, None),
        ("1,2\n4,five\n", "line 2, column 2 is 'five'", None, None),
        ("o.5,2\n4,5\n", "line 1, column 1 is 'o.5'", None, None),
        ("1.234,5;2\n3;4\n", "line 1, column 1", None, None),
        ("1,5;2.5\n", "one decimal mark", None, None),
        ("1e999,2\n", "row 1, column 1 is infinite", None, None),
        ("", "empty", None, None),
        ("#DIV/0!,#DIV/0!\n1,2\n", "line 1, column 1", None, None),
        ("1.5x\n2.5\n", "line 1, column 1", None, None),
        ("1.5;2.5\n5.5,2.5\n", "line 1", None, None),
        ("a,b,c\n1,2,\n3,4,\n", "column 3, 'c', has only empty", None, None),
        (",0,1\n0,5,6\n", "index", "index", [[5, 6]]),
        ("a,b\n", "no row of numbers", None, None),
        ("1,234\t5\n", "decimals or thousands", "decimal-comma", [[1.234, 5]]),
        (",0,1,2\n0,5,6,7\n", "index", "index", [[5, 6, 7]]),
        (",a,b\n0,5,6\n1,7,8\n", "index", "index", [[5, 6], [7, 8]]),
        ("1,.5\n2,.6\n3,.7\n", "may be an index", "index", [[0.5], [0.6], [0.7]]),
        ("1,.5\n2,.6\n3,.7\n", "may be an index", "no-index", [[1, 0.5], [2, 0.6], [3, 0.7]]),
        ("first,5,6\nsecond,7,8\n", "holds labels", "index", [[5, 6], [7, 8]]),
        ("0,1,2\n5,6,8\n", "may be a header", "header", [[5, 6, 8]]),
        ("0,1,2\n5,6,8\n", "may be a header", "no-header", [[0, 1, 2], [5, 6, 8]]),
    ],
)
def test_unclear_text_is_refused_and_the_remedy_works(text, message, option, table, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(text)
    with pytest.raises(ValueError, match=f"a.csv: .*{message}") as refusal:
        read_array(path)
    if option:
        assert f"{path}:{option}" in str(refusal.value)
        assert read_array(f"{path}:{option}").tolist() == table


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".mat", ".csv", ".tsv", ".txt"])
def test_what_is_written_reads_back(suffix, tmp_path):
    values = np.random.default_rng(0).standard_normal((4, 3))
    write_array(tmp_path / f"a{suffix}", values)
    assert read_array(tmp_path / f"a{suffix}").tolist() == values.tolist()


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".npz", lambda path, **arrays: np.savez(path, **arrays)),
        (
            ".pt",
            lambda path, **arrays: torch.save(
                {k: torch.tensor(v) for k, v in arrays.items()}, path
            ),
        ),
        (".mat", lambda path, **arrays: scipy.io.savemat(path, arrays)),
        (".mat", save_v73),
    ],
)
def test_one_of_several_arrays_is_chosen_by_name(suffix, save, tmp_path):
    path = tmp_path / f"a{suffix}"
    save(path, A=TABLE, B=2 * TABLE)
    with pytest.raises(ValueError, match="several arrays; choose one of A, B"):
        read_array(path)
    assert read_array(f"{path}:B").tolist() == (2 * TABLE).tolist()
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="truncated"):
        read_array(f"{path}:B")


def test_sparse_matlab_matrices(tmp_path):
    sparse = scipy.sparse.csc_array(TABLE)
    scipy.io.savemat(tmp_path / "5.mat", {"A": sparse, "note": "text"})
    with h5py.File(tmp_path / "73.mat", "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = 2
        group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr
    assert [read_array(tmp_path / name).tolist() for name in ("5.mat", "73.mat")] == [
        TABLE.tolist()
    ] * 2


def test_signals_in_columns(tmp_path):
    np.save(tmp_path / "a.npy", TABLE)
    with pytest.raises(ValueError, match=r"expected 2 values.*a.npy:transpose"):
        read_array(tmp_path / "a.npy", columns=2)
    assert read_array(f"{tmp_path}/a.npy:transpose", columns=2).tolist() == TABLE.T.tolist()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (1j * TABLE, "complex"),
        (np.ones((2, 2, 2)), "shape"),
        (TABLE * [1, np.nan, 1], "row 1, column 2 is NaN"),
    ],
)
def test_arrays_that_are_no_table_of_reals(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "a.npy")


def test_nothing_is_unpickled(tmp_path):
    payload = Payload(tmp_path / "ran")
    np.save(tmp_path / "a.npy", np.array([payload]))
    np.savez(tmp_path / "a.npz", np.array([payload]))
    torch.save(payload, tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(ValueError, match="could run code"):
            read_array(tmp_path / name)
    assert not payload.path.exists()


def test_a_huge_declared_array_is_refused(tmp_path):
    shape, header = (10**7, 10**7), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    torch.save(torch.zeros(1).expand(shape), tmp_path / "a.pt")
    scipy.io.savemat(tmp_path / "a.mat", {"A": scipy.sparse.csc_array((10**9, 10**5))})
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_dataset("A", shape, "f8", chunks=(10, 10))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="too large"):
            read_array(path)


def test_one_vector_with_a_value_on_each_line(tmp_path):
    np.savetxt(tmp_path / "y.txt", TABLE[0])
    assert read_array(tmp_path / "y.txt", columns=3).tolist() == TABLE[:1].tolist()
