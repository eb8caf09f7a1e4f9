"""`solve` beside the specialised solvers, at its default tolerance and with its set-up.

python -m benchmarks.speed.solvers [--device DEVICE] [TABLE...]
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import osqp
import scipy.sparse
import skimage
import torch
from torch import Tensor
from torch.nn.functional import softshrink

import torchadmm as ta
from benchmarks.peers import loosest
from benchmarks.speed.traffic_network import traffic
from benchmarks.timing import header, race, row, run_tables, seconds
from torchadmm import functions as fn

GOAL = 1e-5
COLUMNS = ("problem", "ours", "our error", "peer", "its time", "its error", "speed-up")


def sparse_coding(count: int, m: int = 250, n: int = 500) -> tuple[Tensor, Tensor]:
    torch.manual_seed(0)
    A = torch.nn.functional.normalize(torch.randn(m, n), dim=0)
    x = torch.randn(count, n) * (torch.rand(count, n) < 0.1)
    return A, x @ A.T + 0.01 * torch.randn(count, m)


def compare(
    name: str, ours: Callable[[], Any], peers: dict[str, Any], error: Any, rounds: int = 7
) -> None:
    times = race({"ours": ours, **peers}, rounds)
    for peer, run in peers.items():
        speedup = f"{times[peer] / times['ours']:.2g}"
        theirs = (peer, seconds(times[peer]), f"{error(run()):.0e}", speedup)
        row(name, seconds(times["ours"]), f"{error(ours()):.0e}", *theirs)


def lasso_error(A: Tensor, y: Tensor, weight: float) -> Callable[[Any], float]:
    """The worst sample's relative excess of the objective."""
    fit, penalty = fn.LeastSquares(A.double(), y.double()), fn.L1(weight)
    best = ta.solve(ta.Problem([fit, penalty]), tol=1e-10).y

    def error(x: Any) -> float:
        x = torch.as_tensor(x).to(best)
        return float(((fit(x) + penalty(x)) / (fit(best) + penalty(best)) - 1).abs().max())

    return error


def overhead() -> None:
    header("job", "ours", "a bare loop", "ratio")
    A, y = sparse_coding(8, 16, 32)
    problem, step = ta.Problem([fn.LeastSquares(A, y), fn.L1(0.1)]), ta.ADMM()
    inverse = torch.linalg.inv(A.T @ A + torch.eye(32))
    offset, halved = y @ A @ inverse, inverse - torch.eye(32) / 2

    def four_operations() -> None:
        # Douglas–Rachford's form of the same iteration.
        v = offset
        for _ in range(1000):
            z = softshrink(v, 0.1)
            v = torch.addmm(offset, torch.lerp(v, z, 2.0), halved).add_(v, alpha=0.5)

    runs = {str(k): lambda k=k: ta.solve(problem, step, iterations=k) for k in (200, 1200)}
    times = race({**runs, "bare": four_operations}, 11)
    ours, bare = (times["1200"] - times["200"]) / 1000, times["bare"] / 1000
    row("one iteration of 8 lassos, 16 × 32", seconds(ours), seconds(bare), f"{ours / bare:.1f}")

    A, y = sparse_coding(1)
    y, error = y[0], lasso_error(A, y[0], 0.1)

    def with_cholesky(count: int) -> Tensor:
        factor = torch.linalg.cholesky(A @ A.T + 0.6 * torch.eye(len(A)))
        lift, z, u = torch.cholesky_solve(A, factor), torch.zeros(500), torch.zeros(500)
        for _ in range(count):
            v = z - u
            v = torch.lerp(z, v + (y - A @ v) @ lift, 1.7) + u
            z = softshrink(v, 0.1 / 0.6)
            u = v - z
        return z

    count = loosest(with_cholesky, error, GOAL, list(range(5, 200)))
    # A new matrix each time, or its factorisation would be reused.
    runs = {"ours": lambda: ta.nn.Lasso(A.clone(), 0.1)(y), "bare": lambda: with_cholesky(count)}
    ours, bare = race(runs, 21).values()
    row("one lasso, 250 × 500", seconds(ours), seconds(bare), f"{ours / bare:.1f}")


def total_variation() -> None:
    noise = np.random.default_rng(0).standard_normal((256, 256))
    image = (skimage.data.camera()[::2, ::2] / 255 + 0.1 * noise).astype(np.float32)
    differences = ta.operators.FiniteDifference((256, 256), periodic=False)

    def objective(x: Any) -> float:
        x = torch.as_tensor(x).double()
        return float(
            (x - torch.tensor(image)).square().sum() / 2 + 0.1 * differences(x).norm(dim=0).sum()
        )

    best = objective(ta.nn.TotalVariation(0.1, tol=1e-6)(image.astype(float)))

    def error(x: Any) -> float:
        return objective(x) / best - 1

    def chambolle(count: int) -> Any:
        return skimage.restoration.denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=count)

    layer, counts = ta.nn.TotalVariation(0.1), [100 * 2**k for k in range(7)]
    count = loosest(chambolle, error, error(layer(image)), counts)
    peers = {"scikit-image": lambda: chambolle(count)}
    compare("total variation, 256 × 256", lambda: layer(image), peers, error, rounds=3)


def quadratic_programs(count: int) -> None:
    torch.manual_seed(0)
    root, A, q = torch.randn(50, 50), torch.randn(100, 50), 5 * torch.randn(count, 50)
    P, bound = root @ root.T / 50 + 0.1 * torch.eye(50), np.ones(100)
    best = ta.nn.QP(P, A, -1, 1, tol=1e-10)(q.double())

    def error(x: Any) -> float:
        return float(((torch.as_tensor(x) - best).norm(dim=-1) / best.norm(dim=-1)).max())

    def by_osqp(tol: float) -> Any:
        solver, linear = osqp.OSQP(), q.double().numpy()
        matrices = [scipy.sparse.csc_matrix(M.double().numpy()) for M in (P.triu(), A)]
        solver.setup(
            matrices[0],
            linear[0],
            matrices[1],
            -bound,
            bound,
            eps_abs=tol,
            eps_rel=tol,
            verbose=False,
        )
        answers = []
        for vector in linear:
            solver.update(q=vector)
            answers.append(solver.solve(raise_error=False).x.copy())
        return np.array(answers)

    def ours() -> Tensor:
        return ta.nn.QP(P.clone(), A.clone(), -1, 1)(q)

    tol = loosest(by_osqp, error, error(ours()), [1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6])
    name = f"{count:,} QP{'s' * (count > 1)}, 50 variables, 100 rows"
    compare(name, ours, {"OSQP": lambda: by_osqp(tol)}, error, rounds=5)


def others() -> None:
    header(*COLUMNS)
    total_variation()
    quadratic_programs(1000)
    quadratic_programs(1)


def iteration() -> None:
    header("one iteration on 1,000 lassos", "time", "its two products", "ratio")
    A, y = sparse_coding(1000)
    problem, x = ta.Problem([fn.LeastSquares(A, y), fn.L1(0.1)]), y @ A

    def products() -> None:
        for _ in range(100):
            (x @ A.T) @ A

    for step in (ta.ADMM(), ta.SymmetricADMM()):
        runs = {
            str(k): lambda k=k, step=step: ta.solve(problem, step, iterations=k) for k in (10, 110)
        }
        times = race({**runs, "products": products}, 11)
        cost, floor = (times["110"] - times["10"]) / 100, times["products"] / 100
        row(f"`{type(step).__name__}`", seconds(cost), seconds(floor), f"{cost / floor:.2f}")


def peak_memory(run: Callable[[], object]) -> int:
    """The most bytes that torch holds at once, beyond what it held before."""
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    # The block that primes the allocator is freed at once and never touched.
    return int(np.cumsum([e.nbytes() for e in events if abs(e.nbytes()) != 31 * 2**20]).max())


def growth() -> None:
    header("ratio", "time", "peak memory")
    A, y = sparse_coding(10_000)
    runs = {str(n): lambda n=n: ta.nn.Lasso(A.clone(), 0.1)(y[:n]) for n in (1000, 10_000)}
    times, memory = race(runs), [peak_memory(run) for run in runs.values()]
    row(
        "10,000 lassos to 1,000",
        f"{times['10000'] / times['1000']:.1f}",
        f"{memory[1] / memory[0]:.1f}",
    )

    def with_backward(limit: int) -> None:
        layer = ta.nn.Lasso(A, 0.1, step=ta.ADMM(1e4), max_iterations=limit)
        layer(y[:64].clone().requires_grad_()).sum().backward()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ta.ConvergenceWarning)
        memory = [peak_memory(lambda limit=limit: with_backward(limit)) for limit in (50, 5000)]
    row("5,000 iterations to 50, with the backward pass", "", f"{memory[1] / memory[0]:.2f}")


if __name__ == "__main__":
    run_tables(overhead, others, traffic, iteration, growth)
