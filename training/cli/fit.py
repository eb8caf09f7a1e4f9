"""`torchadmm fit`."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from lightning import Trainer, seed_everything
from lightning.pytorch.accelerators import AcceleratorRegistry, CUDAAccelerator, MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from matplotlib.figure import Figure

import torchadmm as ta
from torchadmm._support.atomic import replacing
from torchadmm.solver.progress import is_watched

from ..files.reading import locate
from ..images.job import ImageJob
from ..images.sensing import KINDS
from ..programs.job import DEPTH, ProgramJob
from ..runs.best_model import BestModel
from ..runs.checkpoints import RESTART, AtomicCheckpoints, Checkpoint, data_record
from ..runs.console import say
from ..runs.folder import REPORT_LABEL, RunFiles, chosen_folder
from ..runs.job import Job, given, time_limit
from ..signals.bases import NAMED_BASES
from ..signals.job import SignalJob
from .devices import check_device
from .fit_options import FitParser, kind_of_run, parse, unused_settings
from .usage import Terminated

_HARMLESS_WARNINGS = (
    "many workers",
    "has `__len__`",
    "is not empty",
    "your dataloader is not resumable",
    "Be aware that when using `ckpt_path`",
    "LeafSpec",
    "GPU available but not used",
)
_USUAL_DEPTH, _USUAL_RATE, _FINE_RATE = 16, 0.03, 0.004
_FILES = ("matrix", "signals", "measurements", "basis", "images", "programs", *KINDS)
"""The settings of `data` that name a file."""


class _LastCheckpoint(ModelCheckpoint):
    """A class of its own, so that Lightning tells it from a user's `ModelCheckpoint`."""


def fit(arguments: Sequence[str]) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for notice in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", f"(?s).*({notice})")
        try:
            parser, config = parse(arguments)
            _fill_defaults(config)
            with chosen_folder(config.trainer.default_root_dir) as folder:
                files, checkpoint = _claim(folder, parser, config)
                _train(config, _job(parser, config, checkpoint), files, checkpoint)
        except MisconfigurationException as error:
            raise ValueError(error) from None


def _fill_defaults(config: Any) -> None:
    model, kind = config.model, kind_of_run(config)
    if model.start_from is not None and kind != "whole images":
        raise ValueError("model.start_from is for images, with an operator such as data.kernel")
    if kind == "whole images" and not given(model, "start_from", "depth", "width", "denoiser"):
        model.start_from = "pretrained"
    if model.learning_rate is None:
        model.learning_rate = _FINE_RATE if model.start_from else _USUAL_RATE
    if model.depth is None and model.start_from is None and kind != "sparse signals":
        model.depth = DEPTH if kind == "programs" else _USUAL_DEPTH
    if (seed := config.seed_everything) is not False:
        config.seed_everything = seed_everything(None if seed is True else seed, workers=True)


def _claim(folder: Path, parser: FitParser, config: Any) -> tuple[RunFiles, Checkpoint | None]:
    """Before any work, make sure that the run can write its files, and loses none."""
    data = config.data
    named = [key for key in _FILES if data[key] and not Path(data[key]).is_dir()]
    named = [key for key in named if key != "basis" or data[key] not in NAMED_BASES]
    inputs = [locate(data[key], f"data.{key}")[0] for key in named]
    inputs += [Path(path) for path in config.config or [] if path is not None]
    # The saved config must not repeat this run's permission to overwrite, or its folder.
    overwrite, asked = config.pop("overwrite"), config.pop("ckpt_path")
    config.trainer.default_root_dir = None
    draws_matrix = data.matrix is None and kind_of_run(config) == "sparse signals"
    files = RunFiles(folder, parser.dump(config, skip_unset=False), draws_matrix)
    config.trainer.default_root_dir = str(folder)
    path = None if asked is None else Path(asked)
    path = path if overwrite else files.checkpoint_to_resume(path)
    files.check_writable(inputs)
    checkpoint = None if path is None else Checkpoint(path)
    if not overwrite:
        files.check_own([] if checkpoint is None else checkpoint.state.values())
    return files, checkpoint


def _job(parser: FitParser, config: Any, checkpoint: Checkpoint | None) -> Job:
    if (precision := str(config.trainer.precision)) in ("16-true", "bf16-true"):
        raise ValueError(
            f"trainer.precision {precision} would round the matrix and the parameters to three "
            "digits. The layers compute in float32 anyway, so leave it out."
        )
    config.trainer.accelerator = _accelerator(config.trainer.accelerator)
    time_limit(config.trainer)
    for notice in unused_settings(parser, config):
        say(f"warning: {notice}")
    config.data.seed = int(config.seed_everything)
    if (kind := kind_of_run(config)) == "sparse signals":
        return SignalJob(config, None if checkpoint is None else checkpoint.state)
    return ImageJob(config) if kind == "whole images" else ProgramJob(config)


def _trainer(config: Any, job: Job, files: RunFiles, untrained: float) -> Trainer:
    parser = LightningArgumentParser()
    parser.add_lightning_class_args(Trainer, "trainer")
    options = parser.instantiate(Namespace(trainer=config.trainer)).trainer
    limits = dict(job.limits)
    limits["max_steps"] = max(limits["max_steps"], options.min_steps or 0)
    if options.max_time is not None:
        limits.pop("max_time", None)
    if options.max_steps != -1 or options.max_epochs is not None:
        limits = {}
    own, may_stop = options.callbacks or [], job.may_stop and bool(limits)
    best = BestModel(job.data.validation_batch(), untrained, files.metrics, may_stop)
    callbacks = [*(own if isinstance(own, list) else [own]), best]
    if options.enable_checkpointing is not False:
        callbacks.append(_LastCheckpoint(files.folder, "last", enable_version_counter=False))
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.enable_progress_bar is None:
        options.enable_progress_bar = has_bar or is_watched(sys.stdout)
    if options.enable_progress_bar and not has_bar:
        callbacks.append(TQDMProgressBar(refresh_rate=10))
    return Trainer(**vars(options) | limits | {"callbacks": callbacks})


def _accelerator(asked: Any) -> Any:
    """Lightning would take Apple's GPU wherever there is one."""
    if asked == "auto":
        return "cuda" if CUDAAccelerator.is_available() else "cpu"
    name = getattr(asked, "class_path", asked).lower().removesuffix("accelerator").split(".")[-1]
    if name == "mps" or (name == "gpu" and MPSAccelerator.is_available()):
        check_device("mps", "--trainer.accelerator")
    known = ["auto", "gpu", *sorted(AcceleratorRegistry)]
    if isinstance(asked, str) and asked not in known:  # Lightning would say so much later.
        raise ValueError(f"--trainer.accelerator must be one of {', '.join(known)}; got {asked!r}")
    return asked


def _train(config: Any, job: Job, files: RunFiles, checkpoint: Checkpoint | None) -> None:
    path = None if checkpoint is None else checkpoint.path
    module, batch = job.module, job.data.validation_batch()
    settings = {key: value for key, value in config.data.items() if key not in _FILES}
    record = data_record(settings, job.data.examples())
    if checkpoint is not None:
        checkpoint.check_resumable(module, record)
        say(f"resuming from {path}")
    with torch.no_grad():
        before = module.errors(batch)
    trainer = _trainer(config, job, files, float(before[-1]))
    trainer.strategy.checkpoint_io = AtomicCheckpoints(record)
    with files.taken_over(path) if trainer.is_global_zero else contextlib.nullcontext():
        _run(trainer, job, checkpoint)
        if not trainer.is_global_zero:
            return
        with torch.no_grad():
            after = module.to("cpu").errors(batch)
            job.finish(batch)
        if not after[-1].isfinite():
            raise ValueError("training diverged, so there is no model; lower model.learning_rate")
        ta.save(module.network, files.model)
    if files.matrix:
        with replacing(files.matrix) as file:
            np.save(file, job.data.matrix.numpy())
    figure = Figure(layout="constrained")
    with torch.no_grad(), replacing(files.report) as file:
        lines = job.report(figure, batch, before, after)
        figure.savefig(file, dpi=110, format="png", metadata={"Software": REPORT_LABEL})
    print(f"wrote {files.model}")
    if after[-1] >= before[-1]:
        print("Training gained nothing, so the model is the untrained one. Train it longer.")
    print(*lines, sep="\n")
    files.drop_earlier()
    if job.shortfall is None:
        return
    # A length, a depth or a step of the user's own may well be meant as an experiment.
    trainer, model = config.trainer, config.model
    has_length = trainer.max_steps > 0 or given(trainer, "max_epochs", "max_time")
    if has_length or given(model, "depth", "step", "step_args"):
        say(f"warning: {job.shortfall}. Train it longer or deeper, or use that method.")
    else:
        raise ValueError(f"{job.shortfall}, so use that method and not {files.model}")


def _run(trainer: Trainer, job: Job, checkpoint: Checkpoint | None) -> None:
    path = None if checkpoint is None else checkpoint.path
    try:
        trainer.fit(job.module, datamodule=job.data, ckpt_path=path, weights_only=True)
    except SystemExit:  # Lightning's answer to a signal has no message, and may have the status 0.
        raise (Terminated if trainer.received_sigterm else KeyboardInterrupt) from None
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError) as error:
        # Lightning and the optimiser trust their state, and fail by the end of the first step.
        if checkpoint is None or trainer.global_step > checkpoint.step:
            raise
        raise ValueError(f"cannot resume from {path}: {error!r}. {RESTART}") from None
