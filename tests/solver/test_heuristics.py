"""Each heuristic saves work on a problem of the kind that it is for. Work is counted, not timed."""

import contextlib
import functools
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import datasets
from torch.nn.functional import normalize

import torchadmm as ta
from benchmarks import hunt
from benchmarks.ablation_rules import RULES, SPARE_PAGE_FAULTS
from torchadmm import functions as fn
from torchadmm import operators as op
from torchadmm.linalg.anderson import Anderson
from torchadmm.linalg.saddle import Saddle
from torchadmm.solver.finishing import interior_point

from ..core.test_factorisations import census
from ..helpers import randn


def solved(problem, **options):
    with warnings.catch_warnings(action="ignore", category=ta.ConvergenceWarning):
        return ta.solve(problem, **{"max_iterations": 400, "rescue": False, **options})


def iterations(problem, **options):
    return float(solved(problem, **options).iterations.sum())


def failures(problem):
    return int((~solved(problem).converged).sum())


def calls(problem, *words, **options):
    return census(lambda: solved(problem, **options)).count(*words or [""])


def entries(problem, **options):
    return census(lambda: solved(problem, **options)).entries


def spied(owner, name, problem, **options):
    """The arguments of each call."""
    with mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        solved(problem, **options)
    return [call.args for call in spy.call_args_list]


def rescued(problem):
    found = spied(interior_point, "_by_piqp", problem, rescue=True, max_iterations=1000)
    return [program for (program,) in found]


@functools.cache
def table(name):
    options = {"scaled": False} if name == "diabetes" else {}
    return [
        torch.tensor(a).double()
        for a in getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    ]


def lassos(*batch, rows=40, columns=80, dtype=torch.float32, penalty=None):
    A = normalize(randn(rows, columns, dtype=dtype), dim=0)
    x = randn(*batch, columns, dtype=dtype) * (torch.rand(*batch, columns) < 0.1)
    return ta.Problem([fn.LeastSquares(A, x @ A.T), penalty or fn.L1(0.1)])


def digits(count, penalty, dtype=torch.float32):
    X = normalize(table("digits")[0]).to(dtype)
    return ta.Problem([fn.LeastSquares(X[:80].T, X[80 : 80 + count]), penalty])


def common_factor():
    """The columns all point somewhat alike, and are yet far from dependent."""
    A = normalize(randn(600, 100) + 0.5 * randn(600, 1), dim=0).float()
    return ta.Problem([fn.LeastSquares(A, torch.rand(4, 100) @ A.T), fn.L1(0.1)])


def sums_of_digits():
    X = normalize(table("digits")[0]).float()
    return ta.Problem([fn.LeastSquares(X[:30].T / 3, X[30:94]), fn.Boolean()])


def trend_filter(bends, *batch):
    y = randn(*batch, 320).cumsum(-1) * torch.rand(*batch, 1)
    return ta.split(fn.LeastSquares(1.0, y) + fn.L1(0.5) @ bends)


def wide_and_sparse(*batch):
    A = randn(200, 600) * (torch.rand(200, 600) < 0.03)
    return ta.Problem([fn.LeastSquares(A.to_sparse(), randn(*batch, 200)), fn.L1(3.0)])


def open_boundaries():
    edges = op.FiniteDifference((24, 24), periodic=False)
    return ta.split(fn.LeastSquares(1.0, picture().double()) + fn.GroupL1(0.2, dim=-3) @ edges)


def picture():
    return torch.tensor(datasets.load_sample_image("china.jpg")[100:292:8, :192:8, 0] / 255).float()


def deblurring(weight):
    blur, edges = op.Convolution(torch.ones(3, 3) / 9, (24, 24)), op.FiniteDifference((24, 24))
    return ta.split(fn.LeastSquares(blur, blur(picture())) + fn.L1(weight) @ edges + fn.Box(0, 1))


def denoising(weight=0.05):
    return ta.nn.TotalVariation(weight).problem(picture())


def regression(unit=1.0):
    X, y = table("diabetes")
    return ta.split(fn.Quantile(0.5, y) @ (unit * X) + fn.GroupL1(100 * unit))


def programs(units=1.0, equalities=0):
    root, A = randn(30, 30), randn(40, 30) * units
    bound = A.norm(dim=1) * (torch.arange(40) >= equalities)
    return ta.nn.QP(root @ root.T / 30, A, -bound, bound).problem(3 * randn(4, 30))


def svm():
    X, labels = table("breast_cancer")
    return ta.split(fn.Hinge(labels) @ X + fn.L1())


def steps_along_a_translation():
    """To cross a plateau of length 500, on which the map only adds 1."""
    point, count = torch.zeros(2).double(), 0
    anderson = Anderson(point, 4)
    while point[0] < 500:
        point, count = anderson(point, point + 1), count + 1
    return count


def from_its_solution(problem):
    """Entries, in a solve from the answer."""
    return entries(problem, start=solved(problem).state)


def of_many_sizes():
    return digits(400, fn.L1(torch.logspace(-3, -0.5, 400)[:, None]))


def in_small_groups(problem):
    entries = ta.solver.finishing.pivoting._GROUP_ENTRIES / 100
    with mock.patch("torchadmm.solver.finishing.pivoting._GROUP_ENTRIES", entries):
        return from_its_solution(problem)


def poisson_regression():
    X, counts = randn(40, 5) / 3, torch.randint(4, (40,))
    return ta.split(fn.Smooth(lambda v: (v.exp() - counts * v).sum(-1)) @ X + fn.L1(1.0))


def without_polishing(problem):
    with switched_off("active set"):
        return iterations(problem)


def rescues_without_pivots(problem):
    with switched_off("pivots"):
        return len(rescued(problem))


def in_float32(problem):
    """Iterations."""
    return sum(state.x.dtype == torch.float32 for *_, state in spied(ta.ADMM, "forward", problem))


def largest_block(problem):
    with mock.patch("torchadmm.solver.loop._CHUNK_BYTES", ta.solver.loop._CHUNK_BYTES // 500):
        return max(len(state.x) for *_, state in spied(ta.SymmetricADMM, "forward", problem)[1:])


BENDS = torch.eye(320).double().diff(2, dim=0)
FREE_BENDS = op.MatrixFree(lambda x: x.diff(2), in_shape=320, out_shape=318)
GROUPS = fn.GroupL1(0.05, 2)
PORTFOLIO = fn.Linear(-torch.linspace(0, 0.3, 13).double()) + fn.Simplex(1e9)
WORK = {
    "square form of a tall fit": lambda: entries(lassos(8, rows=2000, columns=10)),
    "sparse form of a dense matrix": lambda: entries(trend_filter(BENDS), max_iterations=20),
    "sparse form of a callable": lambda: calls(trend_filter(FREE_BENDS), max_iterations=20),
    "row weights": lambda: iterations(programs(10 ** (2 * randn(40, 1)))),
    "a weight for each copy": lambda: iterations(regression(1000.0), tol=1e-3),
    "stiffer equalities": lambda: without_polishing(programs(equalities=15)),
    "first penalty from the proxes": lambda: iterations(
        ta.split(PORTFOLIO + fn.GroupL1(0.1) @ randn(30, 13)), tol=1e-4
    ),
    "least penalty of a tall fit": lambda: without_polishing(
        lassos(8, rows=400, columns=40, penalty=fn.L1(0.005))
    ),
    "over-relaxation": lambda: iterations(digits(8, GROUPS), tol=1e-3),
    "early estimate of the penalty": lambda: iterations(denoising(0.5), tol=1e-2),
    "residual balancing": lambda: iterations(denoising(0.5)),
    "a leading dual residual": lambda: iterations(denoising()),
    "balancing each copy": lambda: iterations(deblurring(0.002), tol=1e-3),
    "sparse penalties in powers of 2": lambda: len(
        spied(
            Saddle, "factorise", trend_filter(scipy.sparse.csr_array(BENDS), 8), max_iterations=30
        )
    ),
    "raising a nonconvex penalty": lambda: iterations(sums_of_digits(), max_iterations=2000),
    "Anderson acceleration": lambda: iterations(digits(4, fn.GroupL1(0.02, 4), torch.float64)),
    "strides along a translation": steps_along_a_translation,
    "tolerated setbacks": lambda: iterations(
        hunt.draw(hunt.linear_programs, 0).problem(torch.float64)
    ),
    "float64 after 200 iterations": lambda: in_float32(digits(64, fn.Sparse(5))),
    "frequent early checks": lambda: iterations(lassos(8), tol=0.01),
    "judging only some samples": lambda: entries(digits(64, fn.GroupL1(0.1, 2)), tol=1e-3),
    "dropping finished samples": lambda: entries(digits(64, GROUPS)),
    "chunks": lambda: largest_block(lassos(64)),
    "exact zeros": lambda: failures(digits(2, fn.GroupL1(100.0), torch.float64)),
    "active set": lambda: iterations(digits(4, fn.L1(0.05), torch.float64)),
    "cost of exchanges": lambda: calls(lassos(64, rows=100, columns=200), "cholesky"),
    "exchanges": lambda: iterations(hunt.draw(hunt.linear_programs, 0).problem(torch.float64)),
    "overlap bounded by the condition": lambda: calls(common_factor(), "bmm"),
    "pivots from a polished start": lambda: iterations(
        problem := digits(200, fn.L1(0.05)), start=solved(problem).state
    ),
    "guesses in groups": lambda: in_small_groups(of_many_sizes()),
    "guesses in size classes": lambda: from_its_solution(of_many_sizes()),
    "cost of the working set": lambda: calls(wide_and_sparse(30), "bmm", tol=0.1),
    "one step of probed factors": lambda: len(spied(Saddle, "solve", open_boundaries(), tol=1e-8)),
    "one step along the last tangent": lambda: calls(poisson_regression(), "exp", tol=1e-5),
    "dropping samples between pivots": lambda: entries(digits(500, fn.L1(0.05))),
    "working set": lambda: iterations(wide_and_sparse()),
    "exchanges before pivots": lambda: calls(wide_and_sparse(), "bmm"),
    "sparse form of a slow system": lambda: calls(open_boundaries(), "roll", tol=1e-8),
    "rescue": lambda: iterations(svm(), rescue=True),
    "cost of the rescue": lambda: rescues_without_pivots(digits(64, fn.L1(0.0005), torch.float64)),
    "pivots": lambda: iterations(digits(64, fn.L1(0.05))),
    "cost of pivots": lambda: calls(lassos(64, rows=100, columns=200), "bmm"),
    "overlap of the columns": lambda: iterations(digits(64, fn.L1(0.05))),
    "screening far kinks": lambda: sum(np.count_nonzero(p.weight) for p in rescued(svm())),
    "Cholesky for a wide ridge": lambda: calls(lassos(), "eigh"),
    "a small ridge as one matrix": lambda: calls(lassos(8, columns=30), "mm", iterations=50),
    "Gram matrix for the spectrum": lambda: calls(
        lassos(2, rows=64, columns=400, dtype=torch.float64), "svd"
    ),
    "shortcut for x = y": lambda: len(spied(ta.Lagrangian, "_solve", lassos(2), iterations=20)),
}


@contextlib.contextmanager
def switched_off(rule):
    with contextlib.ExitStack() as stack:
        for name, value in RULES[rule].items():
            stack.enter_context(mock.patch(f"torchadmm.{name}", value))
        yield


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule not in SPARE_PAGE_FAULTS])
def test_it_saves_work(rule):
    usual = WORK[rule]()
    torch.manual_seed(0)
    with switched_off(rule):
        assert WORK[rule]() > 1.1 * usual


def test_a_large_run_frees_one_block_that_raises_the_allocators_threshold():
    def blocks(problem):
        with mock.patch("torch.empty", side_effect=torch.empty) as spy:
            ta.solve(problem, iterations=1)
        return [
            call.args[0] for call in spy.call_args_list if call.kwargs.get("dtype") is torch.uint8
        ]

    assert blocks(lassos(2)) == []
    (size,) = blocks(lassos(300))
    assert 2**24 < size < 2**25
