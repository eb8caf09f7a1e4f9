"""Rebuilds the tables of learned sparse recovery: trains each network with `torchadmm fit`.

    python -m benchmarks.signals.recovery [--matrix FILE --signals FILE] [--only TABLE ...]

Finished runs in --folder are reused, so delete it to train from scratch.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchadmm as ta
from benchmarks import timing
from benchmarks.signals.baselines import best_linear, nmse, omp, train_alista, true_support, vamp
from torchadmm import functions as fn
from torchadmm_training import RecoveryData, read_array
from torchadmm_training.signals.patches import random_patches, read_images, tile

CONFIGS = Path(__file__).parents[2] / "configs"
STEPS = sorted((CONFIGS / "steps").glob("*.yaml"))
NOISE = [None, 40, 30, 20]
TRAINING_PHOTOGRAPHS = [
    "astronaut.png", "brick.png", "clock_motion.png", "coins.png", "grass.png", "gravel.png",
    "hubble_deep_field.jpg", "ihc.png", "moon.png", "motorcycle_left.png", "retina.jpg",
    "rocket.jpg",
]  # fmt: skip
TEST_PHOTOGRAPHS = ["camera.png", "chelsea.png", "coffee.png"]


class Bench:
    def __init__(self, folder: Path, matrix: str | None, signals: str | None) -> None:
        self.folder = folder
        rng = np.random.default_rng(2024)  # No training run uses this seed.
        usual = _gaussian(rng) if matrix is None else read_array(matrix)
        left, _, right = np.linalg.svd(_gaussian(rng), full_matrices=False)
        spread = (left * np.geomspace(1, 1 / 30, 250)) @ right
        matrices = {
            "usual": usual,
            "fresh": _gaussian(rng),
            "ill": spread * np.sqrt(500) / np.linalg.norm(spread),
            "uneven": _gaussian(rng) * 10 ** rng.uniform(-1, 1, 500),
        }
        for name, values in matrices.items():
            np.save(folder / f"{name}.npy", values)
        self.matrices = {name: torch.tensor(A).float() for name, A in matrices.items()}
        self.fresh, self.dense = _sparse(rng, 0.1), _sparse(rng, 0.2)
        self.usual = _sparse(rng, 0.1) if signals is None else torch.tensor(read_array(signals))

    def train(self, runs: dict[str, list[str]]) -> dict[str, torch.nn.Module]:
        """One process with one thread for each core."""

        def fit(name: str) -> None:
            if not (self.folder / name / "model.pt").exists():
                command = [sys.executable, "-m", "torchadmm_training", "fit", *runs[name]]
                command += ["--trainer.default_root_dir", str(self.folder / name)]
                start, environment = time.perf_counter(), {**os.environ, "OMP_NUM_THREADS": "1"}
                subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
                print(f"trained {name} in {time.perf_counter() - start:.0f} s", file=sys.stderr)

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(fit, runs))
        return {name: ta.load(self.folder / name / "model.pt") for name in runs}

    def arguments(
        self, matrix: str, snr: float | None = None, config: Path | None = None
    ) -> list[str]:
        recipe = [] if config is None else ["--config", str(config)]
        noise = [] if snr is None else ["--data.snr", str(snr)]
        return [*recipe, "--data.matrix", str(self.folder / f"{matrix}.npy"), *noise]

    def measure(self, matrix: str, x: Tensor, snr: float | None) -> Tensor:
        y = x @ self.matrices[matrix].T
        noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(1))
        return y if snr is None else y + noise * y.std(1, keepdim=True) * 10 ** (-snr / 20)

    @torch.no_grad()
    def score(self, net: torch.nn.Module, matrix: str, x: Tensor, snr: float | None) -> float:
        return float(nmse(net(self.measure(matrix, x, snr)), x))


def _gaussian(rng: np.random.Generator) -> np.ndarray:
    matrix = rng.standard_normal((250, 500))
    return matrix / np.linalg.norm(matrix, axis=0)


def _sparse(rng: np.random.Generator, density: float) -> Tensor:
    return torch.tensor(
        rng.standard_normal((1000, 500)) * (rng.random((1000, 500)) < density)
    ).float()


def _table(header: list[str], rows: list[list[object]]) -> None:
    timing.header(*header)
    for row in rows:
        timing.row(*(f"{c:.1f}".replace("-", "−") if isinstance(c, float) else c for c in row))


def _noise(snr: float | None) -> str:
    return "none" if snr is None else f"SNR {snr}"


def _baselines(bench: Bench, matrix: str, x: Tensor, snr: float | None) -> list[float]:
    A, y = bench.matrices[matrix], bench.measure(matrix, x, snr)
    data, rng = RecoveryData(str(bench.folder / f"{matrix}.npy"), snr=snr), np.random.default_rng(0)
    alista = train_alista(A, lambda: data.draw(64, rng))
    with torch.no_grad():
        share = 1e-6 if snr is None else 10 ** (-snr / 20)
        noise = (share * y.double().std(-1, keepdim=True)) ** 2
        settings = list(itertools.product((0.1, 0.14, 0.2), (0.9, 0.93, 0.95, 1)))
        groups = [
            [vamp(A.double(), y.double(), p, noise, damping, 16) for p, damping in settings],
            [vamp(A.double(), y.double(), p, noise, damping, 32) for p, damping in settings],
            omp(A.double(), y.double(), [0.8 * share, share]),
            [alista(y)[-1]],
            [true_support(A, y, x)],
        ]
    return [min(float(nmse(estimate, x)) for estimate in group) for group in groups]


def standard(bench: Bench) -> None:
    names = [(matrix, snr) for snr in NOISE for matrix in ("usual", "fresh")]
    nets = bench.train({f"{matrix}-{snr}": bench.arguments(matrix, snr) for matrix, snr in names})
    rows = [
        [
            _noise(snr),
            bench.score(nets[f"usual-{snr}"], "usual", bench.usual, snr),
            bench.score(nets[f"fresh-{snr}"], "fresh", bench.fresh, snr),
            *_baselines(bench, "usual", bench.usual, snr),
        ]
        for snr in NOISE
    ]
    peers = ["VAMP", "VAMP, 32 iterations", "OMP", "ALISTA", "true support"]
    _table(["noise", "ours", "ours, fresh matrix", *peers], rows)


def robustness(bench: Bench) -> None:
    nets = bench.train(
        {
            "usual-None": bench.arguments("usual"),
            "usual-40": bench.arguments("usual", 40),
            "ill-40": bench.arguments("ill", 40),
            "uneven-None": bench.arguments("uneven"),
            "usual-20": bench.arguments("usual", 20),
            "dense-60": [*bench.arguments("usual", 60), "--data.density=0.2"],
        }
    )
    x, plain = bench.usual, nets["usual-None"]
    bound = nmse(true_support(bench.matrices["ill"], bench.measure("ill", x, 40), x), x)
    rows: list[list[object]] = [
        ["singular values spread by 30, SNR 40", bench.score(nets["ill-40"], "ill", x, 40)],
        ["the same, least squares on the true support", float(bound)],
        ["column lengths from 0.1 to 10", bench.score(nets["uneven-None"], "uneven", x, None)],
        ["signals 1000 times larger", bench.score(plain, "usual", x * 1e3, None)],
        ["signals 1000 times smaller", bench.score(plain, "usual", x / 1e3, None)],
    ]
    _table(["case", "NMSE"], rows)
    thin = _sparse(np.random.default_rng(2025), 0.05)
    tests = [(signals, snr) for signals in (thin, x, bench.dense) for snr in (20, 60)]
    trained = {
        "10%, no noise: the default": "usual-None",
        "10%, SNR 40": "usual-40",
        "10%, SNR 20": "usual-20",
        "20%, SNR 60": "dense-60",
    }
    _table(
        ["trained on", *(f"{share}%, SNR {snr}" for share in (5, 10, 20) for snr in (20, 60))],
        [
            [name, *(bench.score(nets[run], "usual", *t) for t in tests)]
            for name, run in trained.items()
        ],
    )


def steps(bench: Bench) -> None:
    nets = bench.train({path.stem: bench.arguments("usual", config=path) for path in STEPS})
    rows: list[list[object]] = [
        [
            f"`{type(net.step[0]).__name__}`",
            ", ".join(net.step[0].learn),
            bench.score(net, "usual", bench.usual, None),
        ]
        for net in nets.values()
    ]
    _table(["step", "learned", "NMSE"], rows)


@torch.no_grad()
def photographs(bench: Bench) -> None:
    folders = {"training": TRAINING_PHOTOGRAPHS, "test": TEST_PHOTOGRAPHS}
    for name, files in folders.items():
        (bench.folder / name).mkdir(exist_ok=True)
        for file in files:
            shutil.copy(Path(skimage.data.__file__).with_name(file), bench.folder / name)
    arguments = [
        "--config",
        str(CONFIGS / "photographs.yaml"),
        "--data.images",
        str(bench.folder / "training"),
    ]
    net = bench.train({"photographs": arguments})["photographs"]
    A, basis = net.matrix, net.basis
    seen = random_patches(
        read_images(bench.folder / "training", 16), 16, 100_000, np.random.default_rng(0)
    )

    def basis_pursuit(y: Tensor) -> Tensor:
        return ta.solve(ta.Problem([fn.L1()], [A @ basis], y), max_iterations=30_000).x @ basis.T

    methods = {"basis pursuit": basis_pursuit, "best linear": best_linear(A, seen), "ours": net}
    figure, rows = Figure(figsize=(11, 6.8), layout="constrained"), []
    panels = figure.subplots(3, 4, height_ratios=[1, 0.65, 0.68])
    for file, image, row in zip(
        TEST_PHOTOGRAPHS, read_images(bench.folder / "test", 16), panels, strict=True
    ):
        x, (down, across) = tile(image, 16), (side // 16 for side in image.shape)
        estimates = {"original": x} | {name: method(x @ A.T) for name, method in methods.items()}
        scores = {
            name: float(-10 * (e - x).square().mean().log10()) for name, e in estimates.items()
        }
        rows.append([Path(file).stem, *(scores[name] for name in methods)])
        for axes, (name, estimate) in zip(row, estimates.items(), strict=True):
            picture = estimate.reshape(down, across, 16, 16).transpose(1, 2).reshape(down * 16, -1)
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axes.set_title(
                f"{name}, {scores[name]:.1f} dB" if name in methods else name, fontsize=10
            )
            axes.axis("off")
    figure.savefig(bench.folder / "photographs.jpg", dpi=130)
    _table(["PSNR", *methods], [*rows, ["mean", *map(float, np.mean([r[1:] for r in rows], 0))]])


def main() -> None:
    tables = {table.__name__: table for table in (standard, robustness, steps, photographs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix", help="the usual 250 × 500 matrix; by default one is drawn")
    parser.add_argument("--signals", help="its test signals; by default they are drawn")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--folder", type=Path, default=Path("runs/benchmark"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(options.folder, options.matrix, options.signals)
    for name in options.only:
        tables[name](bench)


if __name__ == "__main__":
    main()
