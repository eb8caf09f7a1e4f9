"""Sets of images: a folder of pictures, a picture with pages, or an array."""

import math
import os
import sys
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .formats import DICOM, IMAGES, NIFTI, PICTURE, is_picture, signed_format, unpacked
from .pictures import NO_IMAGE, Depth, frames
from .reading import errors_naming, locate, read_grid, take_option

STACKS = ("stack-first", "stack-last")
_SUFFIXES = {
    PICTURE: (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
    DICOM: (".dcm",),
    NIFTI: (".nii", ".nii.gz"),
}
_LISTED = 5
_Pages: TypeAlias = dict[str, tuple[Any, Depth]]


class PictureFolder:
    """The pictures of a folder and its subfolders, by their paths within it, in that order."""

    def __init__(self, folder: Path, name: str, grey: bool) -> None:
        self._folder, self._name, self._grey = folder, name, grey
        self._kinds = {path: _kind(path) for path in _visible_files(folder)}
        # A scanner's images have units of their own, and so do not mix with pictures.
        self._wanted = {PICTURE} if PICTURE in self._kinds.values() else set(IMAGES)
        self.files = [path for path, kind in self._kinds.items() if kind in self._wanted]

    def sample(
        self, pixels: float = math.inf, count: float = math.inf
    ) -> tuple[_Pages, list[Path]]:
        """Read files at random, up to so many pixels or files. Also returns the unread files."""
        unread = [self.files[k] for k in np.random.default_rng(0).permutation(len(self.files))]
        found: dict[Path, _Pages] = {}
        while unread and pixels > 0 and len(found) < count:
            path = unread.pop()
            found[path] = self.read(path)
            pixels -= sum(levels.size for levels, _ in found[path].values())
        self._report_skipped({*filter(found.get, found), *unread})
        pages = {key: page for path in sorted(found) for key, page in found[path].items()}
        if not pages:
            raise ValueError(
                f"{self._name}: {self._folder} holds no picture, such as a PNG, JPEG, TIFF or PGM"
            )
        return pages, sorted(unread)

    def read(self, path: Path) -> _Pages:
        return _pages(path, self._place(path), self._name, self._grey)

    def _place(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _report_skipped(self, kept: set[Path]) -> None:
        if skipped := [self._place(path) for path in self._kinds if path not in kept]:
            listed = ", ".join(skipped[:_LISTED]) + ", …" * (len(skipped) > _LISTED)
            mixed = any(
                kind in IMAGES and kind not in self._wanted for kind in self._kinds.values()
            )
            print(
                f"warning: {self._name}: skipped {len(skipped)} files in {self._folder} that are "
                f"{'DICOM or NIfTI among pictures, or ' * mixed}not pictures of a known kind: "
                + listed,
                file=sys.stderr,
            )


def files_of(source: str, name: str) -> list[Path]:
    """The files that are read for this source: a folder's pictures, or one file."""
    is_folder = Path(source).is_dir()
    return PictureFolder(Path(source), name, True).files if is_folder else [locate(source, name)[0]]


def _kind(path: Path) -> str | None:
    """By its content, or else by its suffix, so that a damaged picture is not skipped."""
    if path.is_file() and (kind := signed_format(path)) in IMAGES:
        return kind
    return next((k for k, ends in _SUFFIXES.items() if path.name.lower().endswith(ends)), None)


def read_stack(
    source: str, name: str, grey: bool, finite: bool = True
) -> tuple[dict[str, Any], dict[str, Depth]]:
    """By name: the pictures of a folder or file, with their depths; or one array, with none."""
    if Path(source).is_dir():
        return _apart(PictureFolder(Path(source), name, grey).sample()[0])
    source, order = take_option(source, name, STACKS)
    path, words = locate(source, name)
    if is_picture(path) and set(words) <= {"transpose"}:
        pages, depths = _apart(_pages(path, path.name, name, grey))
        if not pages:
            raise ValueError(f"{name}: {path}: {NO_IMAGE}")
        return {key: x.swapaxes(-1, -2) if words else x for key, x in pages.items()}, depths
    array = read_grid(source, name, finite)
    if array.ndim > 2 and order == "stack-last":
        array = np.moveaxis(array, -1, -3)
    elif array.ndim > 2 and not order:
        rows, columns, last = array.shape[-3:]
        if 2 * last <= min(rows, columns) or (rows == columns != last and rows >= 8):
            raise ValueError(
                f"{name}: {path} has shape {array.shape}. If its last dimension counts the images "
                f"or colours, as in MATLAB, give {source}:stack-last; otherwise :stack-first"
                + ". Real and imaginary parts must be joined first."
                * (last == 2)
            )
    return {path.name: array}, {}


def _pages(path: Path, place: str, name: str, grey: bool) -> _Pages:
    with errors_naming(name, path, "picture"), unpacked(path) as plain:
        pages = frames(plain, grey)
    if len(pages) == 1:
        return {place: pages[0]}
    suffix = Path(place).suffix
    return {f"{place.removesuffix(suffix)}[{k}]{suffix}": page for k, page in enumerate(pages, 1)}


def _apart(pages: _Pages) -> tuple[dict[str, Any], dict[str, Depth]]:
    return {key: page[0] for key, page in pages.items()}, {k: page[1] for k, page in pages.items()}


def _visible_files(folder: Path) -> list[Path]:
    def fail(error: OSError) -> None:
        raise error

    paths, seen = [], set()
    for parent, folders, files in os.walk(folder, onerror=fail, followlinks=True):
        if Path(parent).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(parent).resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths += [Path(parent, name) for name in files if not name.startswith(".")]
    return sorted(paths)
