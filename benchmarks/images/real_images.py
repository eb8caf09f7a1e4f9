"""Rebuilds the table of real measurements, by running `torchadmm recover` at its defaults.

python -m benchmarks.images.real_images DATA [TASK...]

DATA holds shake/, mri_scans/, ct/, noise/ and photographs/set12/; docs/benchmarks.md says where
they come from. With --model, that file stands in for the shipped prior.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skimage
import torch
from scipy import ndimage

from benchmarks.timing import header, row
from torchadmm import operators as op

PEERS = {
    "shaken photographs": "Richardson–Lucy, tuned, 33.1",
    "brain, random 4×": "SigPy, tuned, 35.7",
    "brain, random 6×": "SigPy, tuned, 33.2",
    "brain, lines 4×": "SigPy, tuned, 28.8",
    "brain, lines 6×": "SigPy, tuned, 24.8",
    "spiral, with the full scan's maps": "SigPy, tuned, 30.6",
    "tooth": "SART, tuned, 26.8",
    "neutrons": "SART with total variation, tuned and told the axis, 37.3",
    "fluorescence": "BM3D, tuned, 34.4",
    "camera photographs": "Colour BM3D, tuned, 36.8; total variation 35.0",
    "Set12, noise 25": "Published: BM3D 29.97; DnCNN 30.44",
}
"""Measured or published elsewhere."""


class Case(NamedTuple):
    """One call. A flag's value is an array to be saved, a text, or None."""

    task: str
    y: Any
    flags: dict[str, Any]
    score: Callable[[Any], float]
    plain: Any


def psnr(estimate: Any, truth: Any, peak: float, where: Any = ...) -> float:
    return float(10 * np.log10(peak**2 / np.mean((estimate - truth)[where] ** 2)))


def picture(path: Path) -> Any:
    return skimage.util.img_as_float32(skimage.io.imread(path, as_gray=True))


def centred_images(kspace: Any) -> Any:
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes)


def inside(magnitude: Any) -> Any:
    return ndimage.binary_fill_holes(magnitude > 0.1 * magnitude.max())


def at_the_best_shift(estimate: Any, sharp: Any) -> float:
    """To a quarter of a pixel, and without a border of 15."""
    estimate, inner = estimate.clip(0, 1).astype(float), np.s_[15:-15, 15:-15]
    whole = max(
        itertools.product(range(-8, 9), repeat=2),
        key=lambda shift: psnr(np.roll(estimate, shift, (0, 1)), sharp, 1, inner),
    )
    shifts = whole + np.array(list(itertools.product(np.arange(-3, 4) / 4, repeat=2)))
    return max(psnr(ndimage.shift(estimate, s, order=1), sharp, 1, inner) for s in shifts)


def shake(data: Path) -> Iterator[Case]:
    for scene, number in itertools.product((1, 2), range(1, 9)):
        sharp = picture(data / f"shake/im{scene}_sharp.png")
        y = picture(data / f"shake/im{scene}_kernel{number}.png")
        flags = {"kernel": np.load(data / f"shake/kernel{number}.npy")}
        yield Case("shaken photographs", y, flags, lambda x, s=sharp: at_the_best_shift(x, s), y)


def brain(data: Path) -> Iterator[Case]:
    kspace = np.load(data / "mri_scans/brain_8coils.npy")
    truth = np.linalg.norm(centred_images(kspace), axis=0)
    for pattern, speed in itertools.product(("random", "lines"), (4, 6)):
        y = kspace * np.load(data / f"mri_scans/brain_mask_{pattern}{speed}.npy")
        yield Case(
            f"brain, {pattern} {speed}×",
            y,
            {"coils": None, "centred_image": None},
            lambda x: psnr(abs(x), truth, truth.max(), inside(truth)),
            np.linalg.norm(centred_images(y), axis=0),
        )


def knee(data: Path) -> Iterator[Case]:
    kspace = np.load(data / "mri_scans/knee_1coil.npy")
    rows, truth = np.arange(len(kspace)), abs(centred_images(kspace))
    y = kspace * ((rows % 4 == 0) | (abs(rows - len(rows) // 2 + 0.5) < 13))[:, None]
    flags = {"centred_image": None}
    yield Case("knee", y, flags, lambda x: psnr(abs(x), truth, truth.max()), centred_images(y))


def spiral(data: Path) -> Iterator[Case]:
    scan, shape = np.load(data / "mri_scans/spiral_8coils.npz"), (260, 360)
    points, weighted = scan["trajectory"], scan["density"] * scan["kspace"]
    images = op.NonuniformFourier(points, shape).H(weighted)
    truth, coils = images.norm(dim=0).numpy(), op.Coils.from_scan(torch.fft.fft2(images))
    gridded = coils.H(op.NonuniformFourier(points[::3], shape).H(weighted[:, ::3])).numpy()

    def score(x: Any) -> float:
        x, where = op.Crop(x.shape, shape)(abs(x)).numpy(), inside(truth)
        return psnr(x * (x * truth)[where].sum() / (x * x)[where].sum(), truth, truth.max(), where)

    y, flags = scan["kspace"][:, ::3], {"coils": None, "trajectory": points[::3]}
    yield Case("spiral", y, flags, score, gridded)
    flags = flags | {"maps": coils.maps.numpy()}
    yield Case("spiral, with the full scan's maps", y, flags, score, gridded)


def tooth(data: Path) -> Iterator[Case]:
    scan = np.load(data / "ct/tooth.npz")
    y, angles, truth = scan["sinogram"][::9][:20], scan["angles"][::9][:20], scan["reference"]
    disc = np.hypot(*(np.indices(truth.shape) - len(truth) // 2)) <= 90
    plain = skimage.transform.iradon(y.T, angles)
    yield Case("tooth", y, {"angles": angles}, lambda x: psnr(x, truth, np.ptp(truth), disc), plain)


def neutron(data: Path) -> Iterator[Case]:
    """Its axis is off the middle and two detectors are faulty. Only the reference is told."""
    scan = np.load(data / "ct/neutron.npz")
    passed, angles = scan["counts"] / scan["counts"][:, :30].mean(), scan["angles"]
    raw, mended = np.where(passed > 0, passed, passed.mean()), passed.copy()
    mended[:, [314, 346]] = (passed[:, [313, 345]] + passed[:, [315, 347]]) / 2
    raw, mended = (-np.log(t).reshape(len(t), -1, 2).mean(2) for t in (raw, mended))
    kept = np.arange(len(angles)) % 15 == 0
    centred = ndimage.shift(mended[~kept], (0, 125 - 122.2), mode="nearest")
    truth = skimage.transform.iradon(centred.T, angles[~kept], filter_name="hann")
    disc, peak = np.hypot(*(np.indices(truth.shape) - 125)) < 110, np.percentile(truth, 99.9)
    y, flags = raw[kept], {"angles": angles[kept]}
    plain = skimage.transform.iradon(y.T, angles[kept])
    yield Case("neutrons", y, flags, lambda x: psnr(x, truth, peak, disc), plain)


def noise(data: Path) -> Iterator[Case]:
    for task, name in (("fluorescence", "fluorescence"), ("camera photographs", "camera")):
        frames = np.load(data / f"noise/{name}.npz")
        for pair in zip(frames["noisy"], frames["clean"], strict=True):
            y, truth = (np.atleast_3d(x / 255).transpose(2, 0, 1).squeeze() for x in pair)
            flags = {"colour": None} if y.ndim == 3 else {}
            yield Case(task, y, flags, lambda x, t=truth: psnr(x.clip(0, 1), t, 1), y)


def set12(data: Path) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for truth in map(picture, sorted((data / "photographs/set12").iterdir())):
        y = truth + 25 / 255 * rng.standard_normal(truth.shape)
        yield Case("Set12, noise 25", y, {}, lambda x, t=truth: psnr(x.clip(0, 1), t, 1), y)


def recovered(y: Any, flags: dict[str, Any], *model: str) -> tuple[Any, float]:
    """And the seconds of the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", y)
        words = ["recover", *model, f"{folder}/y.npy", f"--output={folder}/x.npy"]
        for flag, value in flags.items():
            words.append(f"--{flag}" + f"={folder}/{flag}.npy" * (value is not None))
            if value is not None:
                np.save(f"{folder}/{flag}.npy", value)
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "torchadmm_training", *words], check=True, stdout=2)
        return np.load(f"{folder}/x.npy"), time.perf_counter() - start


TASKS = {task.__name__: task for task in (shake, brain, knee, spiral, tooth, neutron, noise, set12)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}")
    parser.add_argument("--model", nargs=1, default=[])
    options = parser.parse_args()
    header("capture", "plain", "ours", "peer", "seconds a call")
    cases = (case for name in options.tasks or TASKS for case in TASKS[name](options.data))
    for task, group in itertools.groupby(cases, lambda case: case.task):
        results = []
        for case in group:
            x, seconds = recovered(case.y, case.flags, *options.model)
            results.append((case.score(case.plain), case.score(x), seconds))
        plain, ours, seconds = np.mean(results, 0)
        row(task, f"{plain:.2f}", f"{ours:.2f}", PEERS.get(task, "none"), f"{seconds:.1f}")
