"""Forward and backward passes beside Moreau, qpth and cvxpylayers.

python -m benchmarks.speed.layers [--device DEVICE] [TABLE...]
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import skimage.data
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction
from torch import Tensor

import torchadmm as ta
from benchmarks.peers import moreau_layer
from benchmarks.speed.solvers import sparse_coding
from benchmarks.timing import header, race, row, run_tables, seconds

Layer = Callable[[Tensor], Tensor]


def compare(
    name: str, layers: dict[str, Layer], data: Tensor, direction: Tensor, exact: Tensor
) -> None:
    gradients = {}

    def both_passes(key: str) -> None:
        leaf = data.clone().requires_grad_()
        (layers[key](leaf) * direction).sum().backward()
        gradients[key] = leaf.grad

    def repeated(key: str) -> None:
        for _ in range(repeats[key]):
            both_passes(key)

    # Each is built once and called as in a training loop.
    for key in layers:
        both_passes(key)
    ours = [key for key in layers if key.startswith("ours")]
    repeats = {key: 5 if key in ours else 1 for key in layers}
    times = race({key: lambda key=key: repeated(key) for key in layers}, 3)
    times = {key: time / repeats[key] for key, time in times.items()}
    fastest = min(time for key, time in times.items() if key not in ours)
    header(name, "time", "speed-up over the fastest peer", "median gradient error", "worst")
    for key in layers:
        errors = (gradients[key] - exact).norm(dim=-1) / exact.norm(dim=-1)
        speedup = f"{fastest / times[key]:.3g}"
        row(key, seconds(times[key]), speedup, f"{errors.median():.0e}", f"{errors.max():.0e}")


def in_float32(layer: Layer) -> Layer:
    return lambda data: layer(data.float())


def lasso() -> None:
    A, y = (tensor.double() for tensor in sparse_coding(64))
    direction = torch.randn(64, 500, dtype=torch.float64)
    exact = []
    for x, vector in zip(ta.nn.Lasso(A, 0.1, tol=1e-12)(y), direction, strict=True):
        active = A[:, x != 0]
        exact.append(active @ torch.linalg.solve(active.T @ active, vector[x != 0]))
    # In the dual form, the residual is the projection of y on |Aᵀr| ≤ weight. Moreau's
    # active-set method solves that some seventy times as fast as its default does.
    bounds = torch.full((1000,), 0.1, dtype=A.dtype)
    dual = moreau_layer(
        torch.eye(250, dtype=A.dtype), torch.cat([A.T, -A.T]), bounds, 64, solver="active_set"
    )

    def by_moreau(y: Tensor) -> Tensor:
        prices = dual(-y).z
        return prices[:, :500] - prices[:, 500:]

    layers: dict[str, Layer] = {
        "ours, float32": in_float32(ta.nn.Lasso(A.float(), 0.1)),
        "ours, float64": ta.nn.Lasso(A, 0.1),
        "Moreau, active set": by_moreau,
    }
    compare("64 lassos, 250 × 500", layers, y, direction, torch.stack(exact))


def quadratic_program() -> None:
    torch.manual_seed(0)
    root, A, q, direction = (torch.randn(n, 50, dtype=torch.float64) for n in (50, 100, 64, 64))
    P, q = root @ root.T / 50 + 0.1 * torch.eye(50), 2 * q
    bound, nothing = torch.ones(100, dtype=torch.float64), torch.empty(0, dtype=torch.float64)
    exact = []
    for x, vector in zip(ta.nn.QP(P, A, upper=10.0, tol=1e-12)(q), direction, strict=True):
        active = A[A @ x > 10 - 1e-8]
        free = torch.linalg.svd(active).Vh[len(active) :].T
        exact.append(-free @ torch.linalg.solve(free.T @ P @ free, free.T @ vector))
    z, linear = cp.Variable(50), cp.Parameter(50)
    objective = cp.quad_form(z, P.cpu().numpy()) / 2 + linear @ z
    peer = CvxpyLayer(
        cp.Problem(cp.Minimize(objective), [A.cpu().numpy() @ z <= 10]), [linear], [z]
    )
    moreau, active_set = (
        moreau_layer(P, A, 10 * bound, 64, solver=s) for s in ("auto", "active_set")
    )
    layers: dict[str, Layer] = {
        "ours, float32": in_float32(ta.nn.QP(P.float(), A.float(), upper=10.0)),
        "ours, float64": ta.nn.QP(P, A, upper=10.0),
        "Moreau": lambda q: moreau(q).x,
        "Moreau, active set": lambda q: active_set(q).x,
        "qpth": lambda q: QPFunction(verbose=-1)(P, q, A, 10 * bound, nothing, nothing),
        "cvxpylayers": lambda q: peer(q)[0],
    }
    compare("64 QPs, 50 variables, 100 rows", layers, q, direction, torch.stack(exact))


def total_variation() -> None:
    torch.manual_seed(0)
    picture = torch.tensor(skimage.data.camera() / 255).float()
    cases: dict[str, tuple[int, int, dict[str, Any]]] = {
        "8 of 32 × 32": (8, 32, {}),
        "the same, anisotropic": (8, 32, {"isotropic": False}),
        "the same, behind a blur": (8, 32, {"kernel": torch.ones(3, 3) / 9}),
        "one of 128 × 128": (1, 128, {}),
    }
    header("total variation", "forward", "backward", "ratio")
    for name, (count, side, options) in cases.items():
        corners = torch.randint(len(picture) - side, (count, 2), device="cpu").tolist()
        y = torch.stack([picture[i : i + side, j : j + side] for i, j in corners])
        y, layer = (y + 0.1 * torch.randn_like(y)).requires_grad_(), ta.nn.TotalVariation(**options)
        gradient = partial(torch.autograd.grad, layer(y), y, torch.randn_like(y), retain_graph=True)
        forward, backward = race({"forward": partial(layer, y), "backward": gradient}, 5).values()
        row(name, seconds(forward), seconds(backward), f"{backward / forward:.1f}")


if __name__ == "__main__":
    run_tables(lasso, quadratic_program, total_variation)
