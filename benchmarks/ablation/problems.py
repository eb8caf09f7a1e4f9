"""The problems that pin the solver's speed and statuses. Most have real data.

Each entry of `PROBLEMS` builds its problem anew, so that no factorisation is reused.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import skimage
import torch
from sklearn import datasets
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.feature_extraction.text import TfidfVectorizer
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

import torchadmm as ta
from benchmarks.programs.maros_meszaros import read
from benchmarks.speed.solvers import sparse_coding
from torchadmm import functions as fn
from torchadmm import operators as op


class Case(NamedTuple):
    problem: ta.Problem | ta.Completion
    tol: float | None = None
    options: dict[str, Any] | None = None
    """Further arguments of `solve`."""


Builder = Callable[[], Case]


@functools.cache
def _table(name: str) -> tuple[Any, Any]:
    options = {"scaled": False} if name == "diabetes" else {}
    return getattr(datasets, f"load_{name}")(return_X_y=True, **options)


def table(name: str, standardised: bool = False) -> tuple[Tensor, Tensor]:
    X, y = (torch.tensor(a, dtype=torch.float64) for a in _table(name))
    X = X[:, X.std(0) > 0]
    return (X - X.mean(0)) / X.std(0) if standardised else X, y


def digits() -> Tensor:
    return normalize(table("digits")[0].float())


def photograph(size: int) -> Tensor:
    return avg_pool2d(torch.tensor(skimage.data.camera() / 255).float()[None], 512 // size)[0]


def patches(side: int, count: int, seed: int = 0) -> Tensor:
    found = extract_patches_2d(
        skimage.data.camera(), (side, side), max_patches=count, random_state=seed
    )
    rows = torch.tensor(found).float().flatten(1)
    return normalize(rows - rows.mean(1, keepdim=True))


def lasso(A: Any, y: Tensor, weight: Any) -> Case:
    return Case(ta.Problem([fn.LeastSquares(A, y), fn.L1(weight)]))


def overcomplete_dct() -> Tensor:
    waves = (torch.arange(8.0)[:, None] * torch.arange(16) * torch.pi / 16).cos()
    waves[:, 1:] -= waves[:, 1:].mean(0)
    return normalize(torch.kron(waves, waves), dim=0)


def compressed_patches(count: int, dtype: torch.dtype, weight: float = 0.02) -> Case:
    """Half as many random measurements as pixels, and sparsity in the DCT."""
    basis = torch.tensor(scipy.fft.idct(np.eye(24), axis=0, norm="ortho")).contiguous()
    sensor = torch.randn(288, 576, dtype=torch.float64) / 288**0.5
    y = patches(24, count).double() @ sensor.T
    return lasso((sensor @ torch.kron(basis, basis)).to(dtype), y.to(dtype), weight)


def lasso_path() -> Case:
    X, y = table("diabetes")
    largest = (X.T @ y).abs().max()
    return lasso(X, y, largest * torch.logspace(0.5, -6, 30)[:, None])


def tall_lasso() -> Case:
    """Each of 32 pixels of a patch from the other 224."""
    rows = patches(16, 20_000)
    return lasso(rows[:, 32:].contiguous(), rows[:, :32].T.contiguous(), 0.3)


def tall_regression() -> Case:
    """Likewise for 32 pixels of the digits, whose columns are far from dependent."""
    X = table("digits", True)[0].float().repeat(8, 1)
    return lasso(X[:, 32:].contiguous(), X[:, :32].T.contiguous(), 100.0)


def oversampled_patches() -> Case:
    """Ten times as many random measurements as pixels."""
    basis = torch.tensor(scipy.fft.idct(np.eye(12), axis=0, norm="ortho")).contiguous().float()
    sensor = torch.randn(1440, 144).sign() / 1440**0.5
    return lasso(sensor @ torch.kron(basis, basis), patches(12, 2000) @ sensor.T, 0.001)


def sampled_patches() -> Case:
    """Sparse random measurements of each patch's DCT."""
    A = torch.randn(128, 256) * (torch.rand(128, 256) < 0.05)
    x = scipy.fft.dctn(patches(16, 100).reshape(-1, 16, 16).numpy(), axes=(1, 2), norm="ortho")
    return Case(lasso(A.to_sparse(), torch.tensor(x).flatten(1) @ A.T, 0.1)[0], 1e-3)


def again(A: Tensor, y: Tensor, weight: float) -> Case:
    """A lasso, from its solution before a change of 1%."""
    start = ta.solve(lasso(A.clone(), y, weight).problem).state
    moved = y + 0.01 * normalize(torch.randn_like(y))
    return Case(lasso(A, moved, weight).problem, None, {"start": start})


def poisson_regression() -> Case:
    """Of one pixel's counts in the digits, with a loss that is known only as a callable."""
    X, counts = table("digits", True)[0][:, :30], table("digits")[0][:, 40]
    loss = fn.Smooth(lambda v: (v.exp() - counts * v).sum(-1))
    return Case(ta.split(loss @ X + fn.L1(50.0)), 1e-5)


def word_counts() -> Case:
    """Forty paragraphs of Python's manual from the others, each a sparse column of words."""
    paragraphs = [text for page in topics.values() for text in page.split("\n\n")]
    A = TfidfVectorizer().fit_transform(paragraphs).T.tocsc()
    return lasso(A[:, 40:], torch.tensor(A[:, :40].sum(1)).flatten(), 0.2)


def sampled_photograph() -> Case:
    """Sparse random measurements of a photograph's wavelet coefficients."""
    rng, x = np.random.default_rng(0), op.Wavelet((128, 128))(photograph(128).double()).flatten()
    A = scipy.sparse.random_array(
        (2000, len(x)), density=0.005, format="csc", rng=rng, data_sampler=rng.standard_normal
    )
    y = A @ x.numpy()
    return lasso(A, torch.tensor(y), float(abs(A.T @ y).max() / 20))


def open_boundaries() -> Case:
    edges = op.FiniteDifference((64, 64), periodic=False)
    fit = fn.LeastSquares(1.0, photograph(64).double())
    return Case(ta.split(fit + fn.GroupL1(0.3, dim=-3) @ edges), 1e-5)


def classifier(loss: Callable[[Tensor], fn.Function], penalty: fn.Function) -> Case:
    X, labels = table("breast_cancer", True)
    return Case(ta.split(loss(labels > 0) @ X + penalty))


def regression(loss: Callable[[Tensor], fn.Function]) -> Case:
    X, y = table("diabetes")
    return Case(ta.split(loss(y) @ X))


def multitask(weight: float) -> Case:
    X, labels = table("digits", True)
    targets = (labels == torch.arange(10)[:, None]).double()
    return Case(ta.Problem([fn.LeastSquares(X, targets), fn.GroupL1(weight, dim=-2)]))


def robust_lasso() -> Case:
    """The columns are as recorded, so the two copies of x have very different sizes."""
    X, y = table("diabetes")
    return Case(ta.split(fn.Quantile(0.5, y) @ (1000 * X) + fn.GroupL1(1e5)), 1e-4)


def within_a_ball(unit: float) -> Case:
    """The sparsest digits that come near another, with pixels in this unit."""
    X = digits().double()
    terms = [fn.L1(), fn.Ball(0.3 * unit)]
    return Case(ta.Problem(terms, [X[:64].T, -1], unit * X[200:202]), 1e-3)


def portfolio(unit: float) -> Case:
    """Risk in the 2-norm against return, with the columns of a table in place of assets."""
    X = table("wine", True)[0] + torch.linspace(0, 0.3, 13)
    return Case(ta.split(fn.Linear(-X.mean(0)) + fn.GroupL1(0.1) @ X + fn.Simplex(unit)), 1e-6)


def reweighting() -> Case:
    """The most even weights on a table's rows that give it the means of its first 120."""
    X = table("wine")[0]
    return Case(ta.split(fn.Entropy() + fn.Simplex() + fn.Affine(X.T, X[:120].mean(0))), 1e-6)


def with_penalty(penalty: fn.Function) -> Case:
    X, y = table("diabetes", True)
    return Case(ta.Problem([fn.LeastSquares(X, y - y.mean()), penalty]))


def trend_filter(form: str, rows: Any = 200) -> Case:
    """Of rows of a photograph."""
    y, bends = photograph(512)[rows].double(), torch.eye(512).double().diff(2, dim=0)
    free = op.MatrixFree(lambda x: x.diff(2), in_shape=512, out_shape=510)
    forms = {"dense": bends, "sparse": scipy.sparse.csr_array(bends.numpy()), "free": free}
    return Case(ta.split(fn.LeastSquares(1.0, y) + fn.L1(0.5) @ forms[form]))


def denoising(size: int, count: int, tol: float | None = None) -> Case:
    noisy = photograph(size) + 0.1 * torch.randn(count, size, size).squeeze(0)
    return Case(ta.nn.TotalVariation(0.08).problem(noisy), tol)


def smoothed_tiles() -> Case:
    """Total variation, with the differences of an image as a sparse matrix."""
    step, same = scipy.sparse.csr_array(np.diff(np.eye(64), axis=0)), scipy.sparse.eye_array(64)
    edges = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])
    tiles = photograph(256).double().unfold(0, 64, 64).unfold(1, 64, 64).reshape(16, -1)
    return Case(ta.split(fn.LeastSquares(1.0, tiles) + fn.L1(0.05) @ edges), 1e-2)


def deblurring() -> Case:
    blur, edges = op.Convolution(torch.ones(5, 5) / 25, (64, 64)), op.FiniteDifference((64, 64))
    y = blur(photograph(64)) + 0.01 * torch.randn(64, 64)
    return Case(ta.split(fn.LeastSquares(blur, y) + fn.L1(0.002) @ edges + fn.Box(0, 1)), 1e-3)


def undersampling() -> Case:
    frequencies = torch.fft.fftfreq(128)
    scanner = op.MaskedFourier(
        torch.rand(128, 128) < 0.07 / frequencies.hypot(frequencies[:, None])
    )
    fit = fn.LeastSquares(scanner, scanner(photograph(128) + 0j))
    return Case(ta.split(fit + fn.L1(0.01) @ op.Wavelet((128, 128))))


def quantile_trends() -> Case:
    X, y = table("diabetes")
    interpolation = (1 - (X[:, 2, None] - torch.arange(18.0, 44.0)).abs()).relu()
    fit = fn.Quantile(torch.tensor([[0.1], [0.5], [0.9]]), y) @ interpolation
    return Case(ta.split(fit + fn.L1(4.0) @ torch.eye(26).diff(2, dim=0)), 1e-5)


def nearest_correlation() -> Case:
    eye, rounded = torch.eye(30).double(), table("breast_cancer")[0].T.corrcoef().round(decimals=1)
    return Case(
        ta.split(fn.LeastSquares(1.0, rounded) + fn.PSD() + fn.Affine(op.Diagonal(eye), eye))
    )


def three_blocks() -> Case:
    """Low rank, sparse and small."""
    terms = [fn.Nuclear(1.0), fn.L1(0.12), fn.LeastSquares(3.0, torch.zeros(64, 64))]
    return Case(ta.Problem(terms, [1.0, 1.0, 1.0], photograph(64)))


def completion() -> Case:
    return Case(ta.Completion(photograph(128), torch.rand(128, 128) < 0.5, 10), 1e-3)


def separation(name: str, label: int) -> Case:
    """Of one class from the others, by a plane."""
    X, labels = table(name)
    rows = torch.cat([X, X[:, :1] ** 0], 1) * (2.0 * (labels == label) - 1)[:, None]
    return Case(ta.nn.QP(torch.eye(rows.shape[1]).double(), rows, 1.0).problem(0 * rows[0]))


def unbounded() -> Case:
    X = table("wine", True)[0].abs()
    return Case(ta.split(fn.Linear(-X.mean(0)) + fn.NonNegative() @ X))


def drawn_programs() -> Case:
    root, A, q = (torch.randn(n, 50, dtype=torch.float64) for n in (50, 100, 64))
    return Case(ta.nn.QP(root @ root.T / 50 + 0.1 * torch.eye(50), A, upper=10.0).problem(2 * q))


def public_program(path: Path, dense: bool, count: int) -> ta.Problem:
    """With a count, so many samples whose prices differ by a tenth."""
    P, q, A, lower, upper = read(path)
    q = q * (1 + np.random.default_rng(0).normal(0, 0.1, (count, len(q)))) if count else q
    P, A = (torch.tensor(M.toarray()) if dense else M for M in (P, A))
    return ta.nn.QP(P, A, torch.tensor(lower), torch.tensor(upper)).problem(torch.tensor(q))


PROBLEMS: dict[str, Builder] = {
    "Gaussian lassos": lambda: lasso(*sparse_coding(1000), 0.1),
    "digits by digits": lambda: lasso(digits()[:256].T.contiguous(), digits()[256:456], 0.05),
    "patches by DCT": lambda: lasso(overcomplete_dct(), patches(8, 300), 0.1),
    "many patches, roughly": lambda: Case(
        lasso(overcomplete_dct(), patches(8, 20_000), 0.1)[0], 0.1
    ),
    "compressed patch": lambda: compressed_patches(1, torch.float32),
    "compressed patches": lambda: compressed_patches(2000, torch.float32),
    "compressed patches, roughly": lambda: Case(compressed_patches(500, torch.float32)[0], 0.03),
    "compressed patches, float64": lambda: compressed_patches(256, torch.float64),
    "compressed patches, small weight": lambda: compressed_patches(64, torch.float64, 0.002),
    "a few patches, float64": lambda: compressed_patches(4, torch.float64),
    "lasso path, 500 iterations": lambda: Case(lasso_path()[0], None, {"iterations": 500}),
    "one regression, 3,000 iterations": lambda: Case(
        with_penalty(fn.L1(100.0))[0], None, {"iterations": 3000}
    ),
    "lasso path": lasso_path,
    "tall lassos of patches": tall_lasso,
    "tall lassos of digits": tall_regression,
    "oversampled patches": oversampled_patches,
    "sampled patches": sampled_patches,
    "patches by DCT, again": lambda: again(overcomplete_dct(), patches(8, 6000), 0.1),
    "digits by digits, again": lambda: again(digits()[:256].T.contiguous(), digits()[256:], 0.05),
    "Poisson regression": poisson_regression,
    "paragraphs by paragraphs": word_counts,
    "groups of digits": lambda: Case(
        ta.Problem([fn.LeastSquares(digits()[:256].T, digits()[256:556]), fn.GroupL1(0.05, 2)])
    ),
    "sampled photograph": sampled_photograph,
    "multi-task lasso": lambda: multitask(30.0),
    "multi-task lasso, all zero": lambda: multitask(3000.0),
    "robust lasso": robust_lasso,
    "basis pursuit, in millionths": lambda: within_a_ball(1e-6),
    "portfolio, in billions": lambda: portfolio(1e9),
    "moments of a table": reweighting,
    "nonnegative digits": lambda: Case(
        ta.Problem([fn.LeastSquares(digits()[:40].T, digits()[40:]), fn.NonNegative()])
    ),
    "MCP regression": lambda: with_penalty(fn.MCP(300.0, 3.0)),
    "best subset": lambda: with_penalty(fn.Sparse(5)),
    "five digits for each": lambda: Case(
        ta.Problem([fn.LeastSquares(digits()[:128].T, digits()[128:192]), fn.Sparse(5)])
    ),
    "thresholded row": lambda: Case(
        ta.Problem(
            [fn.LeastSquares(torch.ones(64, 64).tril() / 8, photograph(64)[:16] * 4), fn.Boolean()]
        )
    ),
    "sums of digits": lambda: Case(
        ta.Problem([fn.LeastSquares(digits()[:30].T / 3, digits()[30:94]), fn.Boolean()])
    ),
    "logistic lasso": lambda: classifier(fn.Logistic, fn.L1(2.0)),
    "support vector machine": lambda: classifier(fn.Hinge, fn.Quadratic(1.0)),
    "quantile regression": lambda: regression(lambda y: fn.Quantile(0.9, y)),
    "quantile trends": quantile_trends,
    "trend filter, dense": lambda: trend_filter("dense"),
    "trend filter, sparse": lambda: trend_filter("sparse"),
    "trend filter, matrix-free": lambda: trend_filter("free"),
    "trend filters, sparse": lambda: trend_filter("sparse", slice(200, 392, 8)),
    "total variation": lambda: denoising(128, 1),
    "total variation, 16 pictures": lambda: denoising(256, 16, 1e-2),
    "open boundaries": open_boundaries,
    "smoothed tiles": smoothed_tiles,
    "deblurring in a box": deblurring,
    "undersampled Fourier": undersampling,
    "robust PCA": lambda: Case(ta.nn.RobustPCA().problem(digits()[:200])),
    "low-rank photograph": lambda: Case(
        ta.Problem([fn.LeastSquares(1.0, photograph(512)), fn.Nuclear(2.0)])
    ),
    "three blocks": three_blocks,
    "completion": completion,
    "graphical lasso": lambda: Case(
        ta.nn.GraphicalLasso(0.1).problem(table("breast_cancer")[0].T.corrcoef())
    ),
    "nearest correlation": nearest_correlation,
    "separating plane": lambda: separation("wine", 1),
    "infeasible": lambda: separation("iris", 2),
    "unbounded": unbounded,
    "least deviations of patches": lambda: Case(
        ta.split(fn.Quantile(0.5, (rows := patches(12, 1000).double())[:, 0]) @ rows[:, 9:])
    ),
    "Gaussian QPs": drawn_programs,
}


def problems(folder: Path | None) -> dict[str, Builder]:
    """With some QPs of Maros and Mészáros, if their folder is given."""
    if folder is None:
        return PROBLEMS

    def public(name: str, dense: bool = True, count: int = 0, **options: Any) -> Builder:
        return lambda: Case(public_program(folder / f"{name}.mat", dense, count), None, options)

    return PROBLEMS | {
        **{name: public(name) for name in ("DUAL2", "PRIMAL1", "QSC205", "QBRANDY", "DUALC8")},
        **{f"{name} × 64": public(name, count=64) for name in ("DUALC2", "LOTSCHD", "QAFIRO")},
        "CVXQP1_M": public("CVXQP1_M", dense=False),
        "CVXQP2_M × 8": public("CVXQP2_M", dense=False, count=8),
        **{f"{name}, no rescue": public(name, rescue=False) for name in ("CVXQP1_M", "QPCBLEND")},
    }
