"""A damaged model file is a ValueError, whatever the damage."""

import contextlib
import functools
import math
import random
import zipfile

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from .helpers import close
from .test_storage import FIXTURES

MATRIX = torch.arange(24.0).view(4, 6) % 5
LAYOUTS = {
    "coo": (MATRIX.to_sparse, ["indices"]),
    "csr": (MATRIX.to_sparse_csr, ["crow_indices", "col_indices"]),
    "csc": (MATRIX.to_sparse_csc, ["ccol_indices", "row_indices"]),
    "bsr": (lambda: MATRIX.to_sparse_bsr((2, 2)), ["crow_indices", "col_indices"]),
    "bsc": (lambda: MATRIX.to_sparse_bsc((2, 3)), ["ccol_indices", "row_indices"]),
}
MISFITS = [None, -1, 0, 7, 10**8, 10**12, 1.5, math.nan, "ADMM", (), (3, 3), [1], {}, True]
MISFITS += [torch.ones(3), torch.ones(3).to_sparse(), torch.ones(1).expand(10**6, 10**6)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


def content_of(module, path):
    ta.save(module, path)
    return torch.load(path, weights_only=False)


def assert_refused(content, path):
    torch.save(content, path)
    with pytest.raises(ValueError, match="damaged"):
        ta.load(path)


@pytest.mark.parametrize("place", ["arguments", "state"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_sparse_indices_out_of_range(layout, place, path):
    make, arrays = LAYOUTS[layout]
    layer = ta.nn.QP(1.0, make(), 0.0, iterations=2)
    content = content_of(layer, path)
    close(ta.load(path)(torch.ones(6)), layer(torch.ones(6)), 0)
    holder = content["state"] if place == "state" else content["module"]["arguments"]
    for array in arrays:
        for position, value in [(0, -1), (1, 10**9), (-1, 99)]:
            holder["A"] = make().clone()
            getattr(holder["A"], array)()[..., position] = value
            assert_refused(content, path)


def test_repeated_columns_add_up(path):
    A = torch.sparse_csr_tensor([0, 3], [1, 0, 1], [1.0, 2, 4], (1, 2), check_invariants=False)
    ta.save(ta.nn.QP(1.0, A, 1.0), path)
    close(ta.load(path).A.to_dense(), [[2.0, 5]])


def test_unsorted_columns_are_sound_unless_they_claim_to_be_sorted(path):
    A = torch.sparse_csr_tensor([0, 2], [1, 0], [1.0, 2], (1, 2), check_invariants=False)
    content = content_of(ta.nn.QP(1.0, A, 1.0), path)
    close(ta.load(path).A.to_dense(), [[2.0, 1]])
    content["state"]["A"] = content["module"]["arguments"]["A"] = torch.sparse_coo_tensor(
        [[1, 0], [0, 0]], [1.0, 2], (2, 2), is_coalesced=True, check_invariants=False
    )
    assert_refused(content, path)


@pytest.mark.parametrize(
    "change",
    [
        torch.Tensor.long,
        torch.Tensor.cfloat,
        torch.Tensor.to_sparse,
        torch.Tensor.tolist,
        lambda t: t.to("meta"),
        lambda t: t.to(torch.float8_e5m2),
        lambda t: t.T,
    ],
)
def test_a_stored_tensor_of_another_kind(change, path):
    content = content_of(ta.nn.Lasso(MATRIX), path)
    content["state"]["dictionary"] = change(MATRIX)
    assert_refused(content, path)


def test_labels_out_of_range(path):
    labels = torch.tensor([0, 0, 1, 1, 2, 2])
    content = content_of(ta.nn.SparseCoder(MATRIX, fn.GroupL1(0.1, labels)), path)
    (key,) = (key for key, value in content["state"].items() if value.equal(labels))
    content["state"][key] = labels * 100
    assert_refused(content, path)


@pytest.mark.parametrize(
    "layer",
    [
        ta.nn.Lasso(MATRIX, iterations=10**9),
        ta.nn.SparseCoder(MATRIX, fn.Sparse(10**9)),
        ta.nn.SparseCoder(MATRIX, fn.GroupL1(0.1, torch.arange(6) * 10**8)),
        ta.nn.NonnegativeCompletion(10**5),
    ],
)
def test_a_large_count_that_costs_nothing_to_load_is_sound(layer, path):
    ta.save(layer, path)
    assert repr(ta.load(path)) == repr(layer)


def test_what_would_not_open_is_not_saved(path):
    with pytest.raises(ValueError, match="would refuse"):
        ta.save(ta.Unrolled(ta.ADMM(), 2**17 + 1, tied=True), path)
    assert not path.exists()


@pytest.mark.parametrize(("name", "value"), [("depth", 10**5), ("width", 10**4), ("depth", 10**9)])
def test_a_size_that_no_tensor_has(name, value, path):
    content = content_of(ta.nn.ImageRecovery(1.0, 2, width=4), path)
    content["module"]["arguments"][name] = value
    assert_refused(content, path)


def test_descriptions_without_end(path):
    content = content_of(ta.Unrolled(ta.ADMM(), 2, tied=True), path)
    loop = {"class": "Frozen", "arguments": {}}
    loop["arguments"]["layer"] = loop
    doubling = functools.reduce(
        lambda part, _: {"class": "Sum", "arguments": {"first": part, "second": part}},
        range(50),
        {"class": "Zero", "arguments": {}},
    )
    for module in (loop, doubling, content["module"] | {"depth": 10**9}):
        assert_refused(content | {"module": module}, path)


def places(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], (dict, list)):
            yield from places(tree[key])


@pytest.mark.filterwarnings("ignore")
def test_any_misfit_gives_a_working_model_or_a_value_error(path):
    rng, refused = random.Random(0), 0
    inputs = torch.load(FIXTURES / "format-1-outputs.pt")
    inputs |= torch.load(FIXTURES / "format-1-networks-outputs.pt")
    inputs |= torch.load(FIXTURES / "format-1-functions-outputs.pt")
    inputs |= torch.load(FIXTURES / "format-1-scanners-outputs.pt")
    arguments = {name: pair[:1] for name, pair in inputs.items()}
    programs = torch.load(FIXTURES / "format-1-programs-outputs.pt")
    arguments |= {name: pair[0] for name, pair in programs.items()}
    for source in sorted(FIXTURES.glob("format-1*/*.pt")) * 4:
        content = torch.load(source)
        holder, key = rng.choice(list(places(content)))
        holder[key] = rng.choice(MISFITS)
        torch.save(content, path)
        try:
            model = ta.load(path)
            if not (key in ("iterations", "rank") and isinstance(holder[key], int)):
                model(*arguments[source.stem])  # A huge count of those is sound, only slow.
        except ValueError:
            refused += 1
    assert refused > 50


@pytest.mark.filterwarnings("ignore")
def test_changed_bytes_with_or_without_a_matching_checksum(path):
    rng, refused = random.Random(0), 0
    ta.save(ta.nn.QP(1.0, MATRIX.to_sparse(), 0.0, iterations=2), path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    whole, pickled = path.read_bytes(), next(name for name in members if name.endswith(".pkl"))

    def changed(raw):
        place = rng.randrange(len(raw))
        return raw[:place] + rng.randbytes(1) + raw[place + 1 :]

    for k in range(120):
        path.write_bytes(changed(whole))
        if k % 2:
            with zipfile.ZipFile(path, "w") as archive:
                for name, raw in members.items():
                    archive.writestr(name, changed(raw) if name == pickled else raw)
        refused += 1
        with contextlib.suppress(ValueError):
            ta.load(path)(torch.ones(6))
            refused -= 1
    assert refused > 60
