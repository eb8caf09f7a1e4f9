"""Model files and state dicts that earlier releases wrote keep opening. Never rewrite them."""

from pathlib import Path

import pytest
import scipy.sparse as sp
import torch
from torch.nn import Parameter

import torchadmm as ta
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm._support.archives import nodes, read_tensors
from torchadmm.storage import _CLASSES

from .helpers import close

FIXTURES = Path(__file__).with_name("fixtures")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def positive(*shape):
    return 0.2 + 0.5 * torch.rand(shape, dtype=torch.float64)


def banded(rows, columns):
    return randn(rows, columns).triu(-1).tril(1)


def tridiagonal(size):
    factor = banded(size, size).tril()
    return factor @ factor.T + positive(size).diag()


def unsorted_csr(matrix):
    """Each row's columns descend. SciPy's products leave them out of order too."""
    rows = matrix.flip(1).to_sparse_csr()
    columns = matrix.shape[1] - 1 - rows.col_indices()
    return torch.sparse_csr_tensor(
        rows.crow_indices(), columns, rows.values(), matrix.shape, check_invariants=False
    )


def coder(penalty, dictionary=None):
    dictionary = randn(6, 8) if dictionary is None else dictionary
    return ta.nn.SparseCoder(dictionary, penalty, step=ta.ADMM(2.0), iterations=5)


def matrix_coder(penalty):
    return coder(penalty, op.Convolution(randn(2, 3), (4, 5)))


def lasso(dictionary):
    return ta.nn.Lasso(dictionary, Parameter(positive()), iterations=5)


def qp(P, A):
    return ta.nn.QP(P, A, -positive(5), Parameter(positive(5)), iterations=5)


def qp_with_huge_bounds():
    lower, upper = -positive(5), positive(5)
    lower[:2], upper[1:3] = -1e20, 1e20
    return ta.nn.QP(tridiagonal(6), randn(5, 6), lower, upper, iterations=5)


def frozen():
    net = ta.Unrolled(ta.ADMM(1 + positive(), learn=True), 3).double()
    return ta.nn.Frozen(ta.nn.Lasso(Parameter(randn(6, 8)), positive(8), step=net, iterations=3))


def indefinite_alm():
    step = ta.IndefiniteALM(positive(6), tau=0.9, gamma=1.2, D=40 + positive(8), learn=True)
    return ta.Unrolled(step, 3).double()


# How each file was made, up to its random values.
RECIPES = {
    "functions/AffineMap": lambda: coder(
        fn.AffineMap(Parameter(2 * torch.eye(8).double() + 0.3 * randn(8, 8).triu(1)), randn(8))
    ),
    "functions/Ball": lambda: coder(fn.Ball(Parameter(positive()))),
    "functions/Boolean": lambda: coder(fn.Boolean()),
    "functions/Centred": lambda: coder(fn.L1(0.4).centred(Parameter(randn(8)))),
    "functions/L1Ball": lambda: coder(fn.L1Ball(Parameter(positive()))),
    "functions/Negated": lambda: coder(fn.Ball(1.0) - fn.Linear(Parameter(randn(8)))),
    "functions/Composed": lambda: coder(fn.L1(positive(8)) @ op.DCT(8)),
    "functions/Huber": lambda: coder(fn.Huber(positive(8), Parameter(positive()))),
    "functions/LeastSquares": lambda: coder(fn.LeastSquares(Parameter(randn(3, 8)), randn(3))),
    "functions/Logistic": lambda: coder(fn.Logistic(positive(8))),
    "functions/NonNegative": lambda: coder(fn.NonNegative()),
    "functions/Nuclear": lambda: matrix_coder(fn.Nuclear(Parameter(positive()))),
    "functions/Poisson": lambda: coder(fn.Poisson((8 * positive(8)).round())),
    "functions/Rank": lambda: matrix_coder(fn.Rank(2)),
    "functions/SCAD": lambda: coder(fn.SCAD(Parameter(positive(8)), Parameter(2 + positive()))),
    "functions/Scaled": lambda: coder(Parameter(positive(8)) * fn.Huber(0.7, 0.2)),
    "functions/Simplex": lambda: coder(fn.Simplex(Parameter(1 + positive()))),
    "functions/Sparse": lambda: coder(fn.Sparse(3)),
    "functions/Zero": lambda: coder(fn.Zero()),
    "modules/ConvLasso1d": lambda: ta.nn.ConvLasso1d(
        2, 3, 4, padding_mode="circular", iterations=5
    ).double(),
    "modules/ConvLasso2d": lambda: ta.nn.ConvLasso2d(
        2, 3, (3, 2), Parameter(positive(3, 1, 1)), stride=2, nonnegative=True, iterations=5
    ).double(),
    "modules/Frozen": frozen,
    "modules/IndefiniteALM": indefinite_alm,
    "modules/QP-huge-bounds": qp_with_huge_bounds,
    "operators/Adjoint": lambda: lasso(op.Dense(Parameter(randn(8, 6))).H),
    "operators/Crop": lambda: lasso(op.Crop((5, 6), (3, 4), (2, 0))),
    "operators/DCT": lambda: lasso(op.DCT((4, 5))),
    "operators/FilterBank": lambda: lasso(op.FilterBank(Parameter(randn(2, 2, 3)), (4, 5))),
    "operators/FiniteDifference": lambda: lasso(op.FiniteDifference((4, 5))),
    "operators/FiniteDifference-open": lambda: ta.nn.Lasso(
        op.FiniteDifference((4, 5), periodic=False),
        Parameter(positive()),
        step=ta.LinearizedADMM(r=12.0),
        iterations=5,
    ),
    "operators/Identity": lambda: lasso(op.Identity(Parameter(1 + positive()), (4, 5))),
    "operators/OperatorSum": lambda: lasso(
        op.Dense(Parameter(randn(6, 6))) + op.Diagonal(randn(6))
    ),
    "operators/Pad": lambda: lasso(op.Pad((3, 4), (5, 6), (2, 0))),
    "operators/Wavelet": lambda: lasso(op.Wavelet((7, 8), moments=2, levels=2)),
    "operators/Weighting": lambda: lasso(op.Weighting(Parameter(randn(2, 3, 4, 5)), (4, 5), 3)),
    "sparse/Lasso-coo": lambda: lasso(banded(6, 8).to_sparse_coo()),
    "sparse/Lasso-csr": lambda: lasso(banded(6, 8).to_sparse_csr()),
    "sparse/Lasso-csr-unsorted": lambda: lasso(unsorted_csr(banded(6, 8))),
    "sparse/Lasso-learned": lambda: lasso(Parameter(banded(6, 8).to_sparse_coo())),
    "sparse/Lasso-scipy": lambda: lasso(sp.csr_array(banded(6, 8).numpy())),
    "sparse/QP": lambda: qp(tridiagonal(6).to_sparse_coo(), banded(5, 6).to_sparse_csr()),
    "sparse/QP-scipy": lambda: qp(
        sp.csc_array(tridiagonal(6).numpy()), sp.csc_array(banded(5, 6).numpy())
    ),
}


def output(module, data):
    if isinstance(module, ta.Unrolled):
        A, b = data
        return module(ta.Problem([fn.Quadratic(2.0, 0.3)], [A], b)).x
    return module(data)


def path_of(name):
    return FIXTURES / "format-1-classes" / f"{name}.pt"


def content_of(path):
    """Later versions of `torch.load` refuse unsorted sparse indices."""
    with path.open("rb") as file:
        return read_tensors(file)


def kinds(module):
    return {
        key: (type(tensor), tensor.requires_grad, tensor.dtype, tensor.layout)
        for key, tensor in module.state_dict(keep_vars=True).items()
    }


@pytest.fixture(scope="module")
def examples():
    files = FIXTURES.glob("format-1-classes-outputs*.pt")
    return {name: pair for path in files for name, pair in torch.load(path).items()}


@pytest.mark.parametrize("name", RECIPES)
def test_a_stored_model_gives_its_old_output(name, examples):
    data, x = examples[name]
    close(output(ta.load(path_of(name)), data), x, 1e-10)


@pytest.mark.parametrize("name", RECIPES)
def test_a_stored_model_saved_again_gives_its_old_output(name, examples, tmp_path):
    data, x = examples[name]
    ta.save(ta.load(path_of(name)), tmp_path / "model.pt")
    close(output(ta.load(tmp_path / "model.pt"), data), x, 1e-10)


@pytest.mark.parametrize("name", RECIPES)
def test_what_was_learned_or_sparse_still_is(name):
    assert kinds(ta.load(path_of(name))) == kinds(RECIPES[name]())


@pytest.mark.parametrize("name", RECIPES)
def test_a_stored_state_dict_gives_a_new_module_the_old_output(name, examples):
    (data, x), module = examples[name], RECIPES[name]()
    assert not torch.allclose(output(module, data), x)
    module.load_state_dict(content_of(path_of(name))["state"], strict=True)
    close(output(module, data), x, 1e-10)


def is_storable(kind):
    """Records, abstract bases and holders of callables appear in no file."""
    is_record = issubclass(kind, tuple)
    return not is_record and kind is not ta.Step and getattr(kind, "_self_contained", True)


def test_every_storable_class_is_in_a_fixture():
    stored = {
        value
        for path in FIXTURES.rglob("*.pt")
        for key, value in nodes(content_of(path))
        if key == "class"
    }
    storable = {n for n, kind in _CLASSES.items() if isinstance(kind, type) and is_storable(kind)}
    missing = sorted(storable - stored)
    assert not missing, f"add a model file that holds each of {missing} to tests/fixtures"
