"""Draws the README's picture: two real scans, by `torchadmm recover` at its defaults.

python -m benchmarks.images.showcase DATA

DATA holds mri/coils.npy, of mikgroup/sigpy-mri-tutorial, and ct/tooth.npz, of tomopy/tomopy.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.images.real_images import centred_images, recovered, tooth

PICTURE = Path(__file__).parents[2] / "docs/pictures/real_scans.jpg"


def draw(data: Path) -> None:
    kspace, rays = np.load(data / "mri/coils.npy"), next(tooth(data))
    brain = abs(recovered(kspace, {"coils": None, "centred_image": None})[0])
    section = recovered(rays.y, rays.flags)[0]
    zero_filled = np.linalg.norm(centred_images(kspace), axis=0)
    panels = {
        f"MRI from {np.mean(kspace != 0):.0%}: zero-filled": (zero_filled, brain),
        "torchadmm recover --coils": (brain, brain),
        f"CT from {len(rays.y)} angles: back-projected": (rays.plain, section),
        "torchadmm recover --angles": (section, section),
    }
    widths = [image.shape[1] / len(image) for image, _ in panels.values()]
    figure = Figure(figsize=(3.2 * sum(widths), 3.55), layout="constrained")
    row = figure.subplots(1, len(panels), width_ratios=widths)
    for axes, (title, (image, scale)) in zip(row, panels.items(), strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=np.quantile(scale, 0.998))
        axes.set_title(title, fontsize=11)
        axes.axis("off")
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    draw(parser.parse_args().data)
