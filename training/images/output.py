"""Where recovered images go: one array, one picture, or a folder of pictures."""

import argparse
import hashlib
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchadmm._support.atomic import check_room

from ..files.picture_writing import PICTURE_SUFFIXES, has_label, span, write_picture
from ..files.pictures import Depth
from ..files.writing import ARRAY_SUFFIXES, check_writable, write_array
from ..runs.console import say


class Output:
    """Where `--output` points. If `in_colour`, three planes are one picture."""

    def __init__(self, options: argparse.Namespace, in_colour: bool) -> None:
        self.path, self.inputs, self.channels = (
            options.output,
            options.inputs,
            3 if in_colour else 1,
        )
        self.is_folder = options.to_folder or self.path.is_dir() or not self.path.suffix
        self.suffix = ".png" if self.is_folder else self.path.suffix.lower()
        source = Path(options.measurements)
        self.source = (source if source.is_dir() else self.inputs[0]).resolve()

    def plan(self, shapes: dict[str, Sequence[int]]) -> dict[str, list[Path]]:
        """The files for images of these shapes. It raises unless all may be written."""
        if self.is_folder:
            return self._plan_folder(shapes)
        check_writable(self.path, self.inputs, suffixes=[*ARRAY_SUFFIXES, *PICTURE_SUFFIXES])
        if len(set(map(tuple, shapes.values()))) > 1:
            raise ValueError("the images differ in size, so --output must be a folder")
        (*leading, _, _), *others = shapes.values()
        if self.suffix in PICTURE_SUFFIXES and (
            others or (math.prod(leading) > 1 and leading != [3])
        ):
            raise ValueError("there are several images, so --output must be a folder or an array")
        return {name: [self.path] for name in shapes}

    def _plan_folder(self, shapes: dict[str, Sequence[int]]) -> dict[str, list[Path]]:
        folder, source = self.path.resolve(), self.source
        if folder.is_file():
            raise ValueError(f"--output {self.path} is a file, and has no suffix to tell a format")
        if source.is_dir() and (source.is_relative_to(folder) or folder.is_relative_to(source)):
            raise ValueError(f"--output {self.path} overlaps {source}, whose files could be lost")
        planned, taken = {name: list[Path]() for name in shapes}, set()
        for name, shape in shapes.items():
            count = math.ceil(math.prod(shape[:-2]) / self.channels)
            for k in range(1, count + 1):
                stem = f"{Path(name).with_suffix('')}" + f"-{k:0{len(str(count))}}" * (count > 1)
                while stem.casefold() in taken:
                    stem += Path(name).suffix or "_"
                taken.add(stem.casefold())
                planned[name].append(path := self.path / f"{stem}.png")
                check_room(path)
                if path.exists() and not has_label(path, self._label(name)):
                    raise ValueError(
                        f"{path} would be lost, and is no earlier result of {name}. Remove it, or "
                        "name another folder"
                    )
        return planned

    def write(self, images: dict[str, Tensor], depths: dict[str, Depth]) -> None:
        """`depths` has those of the inputs that were pictures."""
        planned = self.plan({name: x.shape for name, x in images.items()})
        if self.suffix in ARRAY_SUFFIXES:
            stack = torch.stack(list(images.values())).squeeze(0)
            return write_array(self.path, stack.numpy(), "images")
        levels = {name: (x.abs() if x.is_complex() else x).numpy() for name, x in images.items()}
        free = [x for name, x in levels.items() if not depths.get(name, Depth()).ends]
        shared = span(free) if free else (0, 1)
        for name, x in levels.items():
            depth = depths.get(name, Depth())
            self._tell_scale(ends := depth.ends or shared, depth)
            pictures = np.array_split(x.reshape(-1, *x.shape[-2:]), len(planned[name]))
            for path, planes in zip(planned[name], pictures, strict=True):
                path.parent.mkdir(parents=True, exist_ok=True)
                picture = planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)
                write_picture(path, picture, depths.get(name), ends, self._label(name))

    def _label(self, name: str) -> str:
        """Marks a PNG as the result for this input, without disclosing the input's path."""
        return hashlib.sha256(bytes(self.source / name)).hexdigest()[:16] * self.is_folder

    def _tell_scale(self, ends: tuple[float, float], depth: Depth) -> None:
        is_cut = depth.dtype == np.uint16 and self.suffix not in (".png", ".pgm")
        is_moved = ends != (0, 1) and depth.dtype not in (np.uint8, np.uint16)
        if (is_cut or is_moved) and not self.suffix.startswith(".tif"):
            black, white = (end * depth.white for end in ends)
            say(
                f"{self.path}: white stands for {white:.5g}, and black for {black:.5g}; .tif or "
                ".npy keep the values"
            )
