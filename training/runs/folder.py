"""Where a run is kept, and what happens if something is there already."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from torchadmm._support.atomic import aside, check_room, replacing

from ..files.writing import check_distinct

METRICS_HEADER = "step,train_db,validation_db\n"
REPORT_LABEL = "torchadmm fit"
_REMEDY = "Choose another --trainer.default_root_dir, or pass --overwrite to replace it."
_INHERITED = "TORCHADMM_RUN_FOLDER"
"""Lightning starts the other processes of a run with the same arguments and this environment."""


@contextlib.contextmanager
def chosen_folder(asked: str | os.PathLike[str] | None) -> Iterator[Path]:
    """A new one is made at once, so that two runs cannot both pick it, and removed if unused."""
    if asked is not None and Path(asked).is_file():
        raise ValueError(f"--trainer.default_root_dir must be a folder; {asked} is a file")
    if asked is None and int(os.environ.get("LOCAL_RANK", 0)):
        asked = os.environ.get(_INHERITED)
    if asked is not None:
        yield Path(asked)
        return
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise ValueError("under torchrun, give --trainer.default_root_dir")
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (folder := Path("runs", f"run-{number}")).mkdir(parents=True)
            break
    os.environ[_INHERITED] = str(folder)
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            os.removedirs(folder)


class RunFiles:
    """The files that a run with this config writes into its folder."""

    def __init__(self, folder: Path, config: str, draws_matrix: bool) -> None:
        names = ["model.pt", "last.ckpt", "metrics.csv", "report.png"]
        self.paths = [folder / name for name in names + ["matrix.npy"] * draws_matrix]
        self.model, self.last, self.metrics, self.report = self.paths[:4]
        self.matrix = self.paths[4] if draws_matrix else None
        self.folder, self.config, self._text = folder, folder / "config.yaml", config
        found = self.config.read_text("utf-8", "replace") if self.config.is_file() else ""
        self._earlier = _settings(found)
        # A config with any comment but Lightning's version was written or edited by the user.
        self._is_saved = bool(self._earlier) and not re.search(r"(^|\s)#(?! lightning)", found)
        if not self._earlier or yaml.safe_load(found) != yaml.safe_load(config):
            self.paths.append(self.config)

    def check_writable(self, inputs: list[Path]) -> None:
        """Even --overwrite spares what the run reads, but for the config that a run has saved."""
        spared = [path for path in self.paths if path != self.config or not self._is_saved]
        check_distinct(spared, inputs, "--trainer.default_root_dir:")
        for path in self.paths:
            check_room(path)

    def checkpoint_to_resume(self, asked: Path | None) -> Path | None:
        """By default that of an unfinished run with the same settings, if the folder holds one."""
        if self.model.exists():
            raise ValueError(f"{self.model} exists, from an earlier run. {_REMEDY}")
        if not self.last.exists() or (asked and asked.exists() and asked.samefile(self.last)):
            return asked
        if not self.config.exists():
            raise ValueError(f"{self.last} exists, and would be lost. {_REMEDY}")
        if not self._earlier:
            raise ValueError(f"{self.config} is damaged, so its run cannot go on. {_REMEDY}")
        new = _settings(self._text)
        if changed := [key for key in new if self._earlier.get(key, new[key]) != new[key]]:
            raise ValueError(
                f"{self.folder} holds an unfinished run with another {changed[0]}. {_REMEDY}"
            )
        return asked or self.last

    def check_own(self, stored: Iterable[Any]) -> None:
        """Raise unless an unfinished run wrote all that is there. `stored` are its tensors."""
        for path in filter(Path.exists, self.paths):
            if not self._is_own(path, stored):
                raise ValueError(
                    f"{path} would be lost, and no unfinished run wrote it. Move it, or choose "
                    "another --trainer.default_root_dir."
                )

    def _is_own(self, path: Path, stored: Iterable[Any]) -> bool:
        if path == self.config:
            return self._is_saved and (self.metrics.exists() or self.last.exists())
        with path.open("rb") as file:
            head = file.read(200)
        if path == self.metrics:
            return bool(self._earlier) and head.startswith(METRICS_HEADER.encode())
        if path == self.report:
            return self.last.exists() and REPORT_LABEL.encode() in head
        with contextlib.suppress(EOFError, ValueError):
            return path == self.last or any(np.array_equal(np.load(path), t) for t in stored)
        return False

    @contextlib.contextmanager
    def taken_over(self, checkpoint: Path | None) -> Iterator[None]:
        """An earlier run is hidden meanwhile, and comes back on a failure before any checkpoint."""
        goes_on = checkpoint is not None and self.last.exists() and checkpoint.samefile(self.last)
        paths = [p for p in self.paths if not (goes_on and p in (self.last, self.metrics))]
        earlier, stamp = list(filter(Path.exists, paths)), goes_on and self.last.stat().st_mtime_ns
        self.folder.mkdir(parents=True, exist_ok=True)
        for path in earlier:
            path.replace(aside(path))
        try:
            if self.config in paths:
                with replacing(self.config) as file:
                    file.write(self._text.encode())
            yield
        except BaseException:
            if earlier and stamp == (self.last.exists() and self.last.stat().st_mtime_ns):
                for path in reversed(paths):
                    aside(path).replace(path) if path in earlier else path.unlink(missing_ok=True)
            raise

    def drop_earlier(self) -> None:
        for path in (*self.paths, self.config):
            aside(path).unlink(missing_ok=True)


def _settings(config: str) -> dict[str, Any]:
    """The settings that decide the model; none, unless it is a complete config.yaml of `fit`."""
    try:
        tree = yaml.safe_load(config)
        settings = {
            f"{group}.{key}": v for group in ("model", "data") for key, v in tree[group].items()
        }
        settings |= {f"trainer.{key}": tree["trainer"][key] for key in ("max_steps", "max_epochs")}
        settings["seed_everything"] = tree["seed_everything"]
    except (AttributeError, KeyError, TypeError, yaml.YAMLError):
        return {}
    return settings if {"data.patch_size", "model.per_coefficient"} <= set(settings) else {}


def model_file(path: Path) -> Path:
    """A run's folder stands for its model."""
    return path / "model.pt" if path.is_dir() else path
