"""`ConvLasso2d` on crops of a photograph, beside a hand-written FISTA and SPORCO.

python -m benchmarks.speed.convolutional
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import skimage.data
import sporco.util
import torch
from sporco.admm.cbpdn import ConvBPDN
from torch import Tensor
from torch.nn import functional

import torchadmm as ta
from benchmarks.timing import header, race, row, run_tables, seconds

WEIGHT, DEPTH = 0.1, 10
EQUAL = 2e-7
"""SPORCO's objective must come within this share of ours. Float32 cannot do much better."""


def crops(count: int, channels: int, side: int) -> Tensor:
    """Less their local means, as is usual. Further channels are random mixtures of the colours."""
    picture = torch.tensor(skimage.data.astronaut()[::2, ::2] / 255).float()
    picture = picture if channels == 3 else picture @ torch.rand(3, channels).softmax(0)
    corners = torch.randint(len(picture) - side + 1, (count, 2))
    y = torch.stack([picture[i : i + side, j : j + side].movedim(2, 0) for i, j in corners])
    return y - functional.avg_pool2d(y, 9, 1, 4, count_include_pad=False)


def cases() -> Iterator[tuple[str, Tensor, Callable[..., ta.nn.ConvLasso2d]]]:
    """Random filters, and a dictionary that SPORCO has learned."""
    torch.manual_seed(0)
    learned = torch.tensor(sporco.util.convdicts()["G:8x8x32"]).float().movedim(2, 0)[:, None]
    for count, side, filters in (
        (32, 28, ta.nn.ConvLasso2d(1, 16, 5).filters),
        (16, 32, ta.nn.ConvLasso2d(3, 32, 5).filters),
        (1, 128, learned),
    ):
        atoms, channels, size, _ = filters.shape

        def make(filters: Tensor = filters, **options: Any) -> ta.nn.ConvLasso2d:
            layer = ta.nn.ConvLasso2d(*filters.shape[1::-1], filters.shape[-1], WEIGHT, **options)
            layer.filters.data = filters.detach()
            return layer

        name = f"{count} × {channels} × {side}², {atoms} filters of {size}²"
        yield name, crops(count, channels, side), make


def fista(y: Tensor, filters: Tensor) -> Tensor:
    """Its step length comes from one FFT, and has no gradient."""
    padding = filters.shape[-1] // 2
    spectrum = torch.fft.rfft2(filters.detach(), (32, 32)).permute(2, 3, 0, 1)
    length = 1 / float(torch.linalg.eigvalsh(spectrum.mH @ spectrum).max())
    z = point = functional.softshrink(
        length * functional.conv2d(y, filters, padding=padding), length * WEIGHT
    )
    for k in range(1, DEPTH):
        misfit = functional.conv_transpose2d(point, filters, padding=padding) - y
        moved = point - length * functional.conv2d(misfit, filters, padding=padding)
        z, last = functional.softshrink(moved, length * WEIGHT), z
        point = z + k / (k + 3) * (z - last)
    return z


def objective(layer: ta.nn.ConvLasso2d, y: Tensor, z: Tensor) -> float:
    problem = layer.problem(y.double())
    D = problem.operators[1] if layer.padding_mode == "zeros" else problem.functions[0].A
    return float((D(z.double()) - y).square().sum().detach() / 2 + WEIGHT * z.detach().abs().sum())


def both_passes(forward: Callable[[Tensor], Tensor], y: Tensor) -> None:
    forward(y.clone().requires_grad_()).sin().sum().backward()


def unrolled() -> None:
    header("ten iterations, both passes", "ours", "FISTA", "ratio", "our excess", "its excess")
    for name, y, make in cases():
        layer = make(iterations=DEPTH)
        ways = {"ours": layer, "FISTA": functools.partial(fista, filters=layer.filters)}
        runs = {key: functools.partial(both_passes, way, y) for key, way in ways.items()}
        ours, theirs = race(runs).values()
        with torch.no_grad():
            best = objective(layer, y, make()(y))
            excess = [f"{objective(layer, y, way(y)) / best - 1:.1%}" for way in ways.values()]
        row(name, seconds(ours), seconds(theirs), f"{ours / theirs:.2f}", *excess)


def by_sporco(layer: ta.nn.ConvLasso2d, y: Tensor, count: int, goal: float | None = None) -> int:
    """At its defaults, for so many iterations, or until its objective has reached the goal."""
    centre = [layer.kernel_size[0] // 2] * 2

    def has_arrived(solver: ConvBPDN) -> bool:
        z = torch.tensor(solver.Y[:, :, 0]).permute(2, 3, 0, 1).roll(centre, (2, 3))
        return goal is not None and solver.k % 10 == 0 and objective(layer, y, z) <= goal

    options = {"MaxMainIter": count, "RelStopTol": 0, "Callback": goal and has_arrived}
    D, S = (t.detach().permute(2, 3, 1, 0).squeeze(2).numpy() for t in (layer.filters, y))
    solver = ConvBPDN(D, S, WEIGHT, ConvBPDN.Options(options), dimK=1)
    solver.solve()
    return int(solver.k)


def to_tolerance() -> None:
    columns = "circular", "SPORCO", "speed-up", "zeros at the edge"
    header("to tolerance", *columns, "gradient over solve")
    for name, y, make in cases():
        layers = {mode: make(padding_mode=mode) for mode in ("circular", "zeros")}
        runs = {mode: torch.no_grad()(functools.partial(way, y)) for mode, way in layers.items()}
        goal = (1 + EQUAL) * objective(layers["circular"], y, runs["circular"]())
        count = by_sporco(layers["circular"], y, 5000, goal)
        runs["SPORCO"] = functools.partial(by_sporco, layers["circular"], y, count)
        runs |= {f"{m}, both": functools.partial(both_passes, way, y) for m, way in layers.items()}
        times = race(runs, 3)
        ours, theirs = times["circular"], times["SPORCO"]
        gradients = ", ".join(f"{times[f'{m}, both'] / times[m] - 1:.1f}" for m in layers)
        speeds = seconds(ours), seconds(theirs), f"{theirs / ours:.2g}", seconds(times["zeros"])
        row(name, *speeds, gradients)


if __name__ == "__main__":
    run_tables(unrolled, to_tolerance)
