"""Batches of measurements and the signals behind them."""

import math

import numpy as np
import torch
from torch import Tensor

import torchadmm as ta

from ..runs.batches import Batch, chunks, joined, length, take
from ..runs.console import say
from ..runs.drawn_data import MATRIX, MOST_HELD_OUT, SPLIT, VALIDATION, DrawnData, check_sizes
from ..runs.noise import as_range, normal, snr_range
from .bases import load_basis
from .patches import held_out_patches, random_patches, read_images
from .tables import check_offset, load_table, measure, refined

_GROUP = 50
"""The held-out signals that share one draw of the density and noise."""
_DENSER_SHARE = 0.25
"""Of the training batches. At one density alone, how a network fares just above it is luck."""


class RecoveryData(DrawnData):
    """Measurements y = Ax + noise. By default, the standard test of sparse recovery.

    A batch is a dictionary of "measurements" and, where they are known, "signals". Its content
    depends only on the seed, the process's rank and its place in the run.

    Args:
        matrix: A file with A, of shape m x n; by default Gaussian. Its columns then have length 1.
        signals: A file with one signal a row; by default they are drawn. A tenth is held out. A
            drawn entry is N(0, 1) with probability `density`, and 0 otherwise.
        measurements: A file with one measurement a row. They are those of `signals`, or stand
            alone: the network then learns to predict some entries of each from the others.
        images: A folder of photographs, whose patches are the signals, with the DCT as their
            basis; every fourth photograph is held out.
        density: The share of nonzeros, or a range [low, high]. Each batch draws from that.
        snr: The signal-to-noise ratio in dB, or a range [low, high]. By default, no noise.
        rows: m for a drawn matrix; by default n/2, or 30% of n for images.
        columns: n for a drawn matrix and drawn signals.
        patch_size: The side of an image patch.
        batch_size: Signals in a batch, for each process.
        seed: For the drawn matrix, the signals and the noise.
        refine_matrix: Given signals and their measurements, fit the matrix to them.
        density_margin: Some training batches are denser, by up to this share. They are a quarter,
            if `density` is one number.
        basis: In which the signals are sparse: dct, wavelet, or a file with one atom a column.

    Attributes:
        real: Whether the signals are real and the matrix complex.
        validation_size: The most held-out signals to use.
    """

    def __init__(
        self,
        matrix: str | None = None,
        signals: str | None = None,
        measurements: str | None = None,
        images: str | None = None,
        density: float | tuple[float, float] = 0.1,
        snr: float | tuple[float, float] | None = None,
        rows: int | None = None,
        columns: int = 500,
        patch_size: int = 16,
        batch_size: int = 64,
        seed: int = 0,
        refine_matrix: bool = True,
        density_margin: float = 0.6,
        basis: str | None = None,
    ) -> None:
        super().__init__()
        check_sizes(rows=rows, columns=columns, patch_size=patch_size, batch_size=batch_size)
        if images is not None and (signals is not None or measurements is not None):
            raise ValueError("data.images takes neither data.signals nor data.measurements")
        if measurements is not None and (matrix is None or snr is not None):
            raise ValueError("data.measurements needs data.matrix, and cannot take data.snr")
        self.density = as_range(density, "density", "lie in (0, 1]", 0, 1)
        if not 0 <= density_margin < math.inf:
            raise ValueError(f"data.density_margin must be at least 0; got {density_margin}")
        self.snr, self.density_margin = snr_range(snr), density_margin
        self.patch_size, self.batch_size, self.seed = patch_size, batch_size, seed
        self.validation_size = MOST_HELD_OUT

        given = None if matrix is None else load_table(matrix, None, "data.matrix")
        if given is not None and len(given) > given.shape[1]:
            say(
                "warning: data.matrix has more rows than columns. If it is transposed, add or "
                "remove :transpose after its file's name"
            )
        self._images: list[Tensor] = []
        self._table: Batch = {}
        self._held_out: Batch = {}
        if images is not None:
            patches, self._images = held_out_patches(read_images(images, patch_size), patch_size)
            order = self._rng(SPLIT).permutation(len(patches))[:MOST_HELD_OUT]
            self._held_out, basis = {"signals": patches[order]}, basis or "dct"
            columns, rows = patch_size**2, rows or math.ceil(0.3 * patch_size**2)
            if given is not None and given.shape[1] != columns:
                raise ValueError(
                    f"data.matrix must have {columns} columns, one for each pixel of a patch; "
                    f"got shape {tuple(given.shape)}"
                )
        tables = {
            key: load_table(source, None if given is None else given.shape[side], f"data.{key}")
            for key, source, side in (("signals", signals, 1), ("measurements", measurements, 0))
            if source is not None
        }
        if tables:
            self._split_tables(tables)
            columns = next(iter(tables.values())).shape[1]
        self.matrix = (
            self._draw_matrix(rows or max(columns // 2, 1), columns) if given is None else given
        )
        shape = self.matrix.shape[1:] if images is None else (patch_size, patch_size)
        self.basis = None if basis is None else load_basis(basis, tuple(shape))
        if len(tables) == 2 and refine_matrix:
            self.matrix = refined(self.matrix, self._table, self._held_out)
        if len(tables) == 2:
            check_offset(self.matrix, tables["signals"], tables["measurements"])
        known = self._held_out.get("signals")
        self.real = self.matrix.is_complex() and known is not None and not known.is_complex()

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        """So many signals, from those that are not held out, with their measurements."""
        if self._images:
            signals = random_patches(self._images, self.patch_size, count, rng)
        elif self._table:
            return self._measured(
                take(self._table, rng.integers(length(self._table), size=count)), rng
            )
        else:
            signals = self._sparse(count, self.density, rng)
        return self._measured({"signals": signals}, rng)

    def _training_batch(self, rng: np.random.Generator) -> Batch:
        """As `draw`, but now and then denser, by up to `density_margin`."""
        low, high = self.density
        has_margin = self.density_margin and low == high and not (self._images or self._table)
        if not has_margin or rng.random() >= _DENSER_SHARE:
            return self.draw(self.batch_size, rng)
        signals = self._sparse(self.batch_size, (low, low * (1 + self.density_margin)), rng)
        return self._measured({"signals": signals}, rng)

    def validation_batch(self) -> Batch:
        """The held-out signals or, where signals are drawn, a fixed thousand of them.

        With a range of density or noise, "draws" numbers the groups that share one value of it.
        """
        rng = self._rng(VALIDATION)
        if self._held_out:
            parts = [self._measured(part, rng) for part in chunks(self._held_out, _GROUP)]
        else:
            parts = [self.draw(_GROUP, rng) for _ in range(MOST_HELD_OUT // _GROUP)]
        batch = take(joined(parts), slice(self.validation_size))
        if any(low != high for low, high in (self.density, self.snr or (0, 0))):
            batch["draws"] = torch.arange(length(batch)) // _GROUP
        return batch

    def examples(self) -> list[Tensor]:
        return [*self._images, *self._table.values(), *self._held_out.values()]

    def _sparse(self, count: int, density: tuple[float, float], rng: np.random.Generator) -> Tensor:
        shape = (count, (self.matrix if self.basis is None else self.basis).shape[1])
        support = rng.random(shape, dtype=np.float32) < rng.uniform(*density)
        codes = normal(shape, self.matrix.is_complex(), rng) * torch.from_numpy(support)
        return codes if self.basis is None else ta.operators.Dense(self.basis)(codes)

    def _draw_matrix(self, rows: int, columns: int) -> Tensor:
        matrix = self._rng(MATRIX).standard_normal((rows, columns))
        return torch.from_numpy(matrix / np.linalg.norm(matrix, axis=0)).float()

    def _split_tables(self, tables: Batch) -> None:
        count, names = length(tables), " and ".join(f"data.{key}" for key in tables)
        if any(len(rows) != count for rows in tables.values()):
            counts = " and ".join(str(len(rows)) for rows in tables.values())
            raise ValueError(f"{names} must have equally many rows; got {counts}")
        if count < 2:
            raise ValueError(f"{names} must have at least two rows, as one is held out")
        self._held_out, self._table = self._split(tables)

    def _measured(self, batch: Batch, rng: np.random.Generator) -> Batch:
        if "measurements" in batch:
            return batch
        snr = None if self.snr is None else rng.uniform(*self.snr)
        return {"measurements": measure(self.matrix, batch["signals"], snr, rng), **batch}
