"""The speed of a GPU, beside a bare loop on it and beside the machine's CPU. All in float32.

python -m benchmarks.speed.gpu DEVICE FILE

The table is printed and written to FILE. The devices "cpu" and "emulated" only try the script.
qpth gets its rows if it is installed.
"""

import contextlib
import copy
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import torchadmm as ta
from benchmarks.timing import seconds

Job = Callable[[], object]
Row = tuple[str, Job, str, Job]
WEIGHT, DEPTH = 0.1, 50


def best_time(job: Job, device: torch.device) -> float:
    """Of a few runs after the first, or of one where that takes long."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 8 and sum(times) < 2 and device.type == "cuda"):
        start = time.perf_counter()
        job()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times[1:])


def bare_loop(A: Tensor) -> Callable[[Tensor], Tensor]:
    """ADMM for the lasso with β = 1, as one would write it by hand."""
    inverse = torch.linalg.inv(A.T @ A + torch.eye(A.shape[1], device=A.device))
    fit = A @ inverse

    def run(y: Tensor) -> Tensor:
        offset = y @ fit
        z = u = torch.zeros_like(offset)
        for _ in range(DEPTH):
            v = torch.addmm(offset, z - u, inverse) + u
            u = v.clamp(-WEIGHT, WEIGHT)
            z = v - u
        return z

    return run


def in_a_graph(layer: nn.Module, y: Tensor) -> Job:
    layer(y)
    if not y.is_cuda:
        return lambda: layer(y)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        layer(y)
    return lambda: (graph.replay(), layer)  # The graph reads the layer's memory.


def passes(layer: Callable[[Tensor], Tensor], data: Tensor, backward: bool = True) -> Job:
    def run() -> None:
        result = layer(data.detach().requires_grad_(backward))
        if backward:
            (result[0] if isinstance(result, tuple) else result).square().sum().backward()

    return run


def beside_the_cpu(
    name: str, layer: nn.Module, data: Tensor, device: torch.device, backward: bool = True
) -> Row:
    there = passes(copy.deepcopy(layer).to(device), data.to(device), backward)
    return name, there, "the CPU", passes(layer, data, backward)


def beside_qpth(P: Tensor, A: Tensor, q: Tensor) -> Row:
    """It gets float64, as in layers.py."""
    from qpth.qp import QPFunction

    layer, P, A = ta.nn.QP(P, A, upper=10.0).to(q.device), P.double(), A.double()
    bound, nothing = A.new_full((len(A),), 10), A.new_empty(0)

    def peer(q: Tensor) -> Tensor:
        return QPFunction(verbose=-1)(P, q.double(), A, bound, nothing, nothing).float()

    torch.testing.assert_close(layer(q), peer(q), atol=1e-3, rtol=0)
    return f"{len(q):,} such QPs", passes(layer, q), "qpth on the device", passes(peer, q)


def rows(device: torch.device) -> Iterator[Row]:
    few, many, most = (64, 4096, 65_536) if device.type == "cuda" else (2, 4, 8)
    A = nn.functional.normalize(torch.randn(250, 500), dim=0)
    y = (torch.randn(most, 500) * (torch.rand(most, 500) < 0.1)) @ A.T
    fixed = ta.nn.Lasso(A, WEIGHT, step=ta.ADMM(), iterations=DEPTH).to(device)
    bare, large, small = bare_loop(A.to(device)), y[:many].to(device), y[:few].to(device)
    torch.testing.assert_close(fixed(small).cpu(), bare(small).cpu(), atol=1e-3, rtol=0)
    name = f"{DEPTH} iterations of a 250 × 500 lasso, batch {many:,}"
    yield name, lambda: fixed(large), "a bare loop", lambda: bare(large)
    for batch in (large, small):
        name = f"the same, batch {len(batch):,}, `Frozen` in a CUDA graph"
        yield name, in_a_graph(ta.nn.Frozen(fixed), batch), "a bare loop", partial(bare, batch)

    lasso = ta.nn.Lasso(A, WEIGHT)
    yield beside_the_cpu(f"{most:,} such lassos to tolerance", lasso, y, device, backward=False)
    root, q = torch.randn(50, 50), 2 * torch.randn(most, 50)
    P, limits = root @ root.T / 50 + 0.1 * torch.eye(50), torch.randn(100, 50)
    qp, name = ta.nn.QP(P, limits, upper=10.0), "QPs of 50 variables and 100 rows"
    yield beside_the_cpu(f"{most:,} {name}, forward and backward", qp, q, device)
    yield beside_the_cpu(f"{many:,} such QPs", qp, q[:many], device)
    if device.type == "cuda" and importlib.util.find_spec("qpth"):
        for count in (many, few):
            yield beside_qpth(P.to(device), limits.to(device), q[:count].to(device))

    tiles = nn.functional.interpolate(torch.rand(few, 1, 4, 4), 32)[:, 0]
    images, samples = tiles + torch.randn_like(tiles) / 10, torch.randn(few, 60, 20)
    low_rank = torch.rand(few, 30, 2) @ torch.rand(few, 2, 30)
    for layer, data in (
        (lasso, y),
        (qp, q),
        (ta.nn.SparseCoder(A, ta.functions.GroupL1(WEIGHT, 4)), y),
        (ta.nn.ConvLasso2d(1, 8, 5, WEIGHT), images[:, None, :16, :16] - 0.5),
        (ta.nn.TotalVariation(WEIGHT), images),
        (ta.nn.GraphicalLasso(WEIGHT), samples.mT @ samples / 60),
        (ta.nn.RobustPCA(), low_rank + 3.0 * (torch.rand_like(low_rank) < 0.05)),
        (ta.nn.NonnegativeCompletion(2, iterations=DEPTH), low_rank),
        (ta.nn.SparseRecovery(A), y),
        (ta.nn.ImageRecovery.pretrained(1.0), images),
    ):
        yield beside_the_cpu(f"`{type(layer).__name__}`, batch {few}", layer, data[:few], device)
    samples = torch.randn(few, 150, 50)
    name, layer = f"`GraphicalLasso` of 50 variables, batch {few}", ta.nn.GraphicalLasso(WEIGHT)
    yield beside_the_cpu(name, layer, samples.mT @ samples / 150, device)


def table(device: torch.device) -> Iterator[str]:
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    yield f"{card}; torch {torch.__version__}; {torch.get_num_threads()} threads on the CPU.\n"
    yield "| job | on the device | beside | its time | ratio of times |"
    yield "| --- | --- | --- | --- | --- |"
    for name, job, peer, peers_job in rows(device):
        ours, theirs = best_time(job, device), best_time(peers_job, device)
        yield f"| {name} | {seconds(ours)} | {peer} | {seconds(theirs)} | {ours / theirs:.2g} |"


def main(name: str, output: str) -> None:
    if name.startswith("cuda") and not torch.cuda.is_available():
        raise SystemExit("There is no CUDA GPU here. To try this, give DEVICE=cpu or emulated.")
    context: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if name == "emulated":
        from benchmarks.emulated_device import DEVICE, emulated

        name, context = str(DEVICE), emulated()
    torch.manual_seed(0)
    # Line by line, so that a run that is cut short keeps what it has measured.
    with context, Path(output).open("w", encoding="utf-8") as file:
        for line in table(torch.device(name)):
            print(line, flush=True)
            print(line, file=file, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
