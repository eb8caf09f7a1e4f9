"""The options of `torchadmm fit`: their types, their help, and which of them a run uses."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from ..images.sensing import KINDS
from ..signals.data import RecoveryData
from ..signals.module import RecoveryModule
from .usage import FILE_HELP, shortened

_DESCRIPTION = "Trains an unrolled network, and writes model.pt and report.png into a folder."
_TITLES = {
    "sparse signals": "Sparse signals, from y = Ax + noise. With no options, the standard test",
    "whole images": "Images: give --data.images and one of the five options after it",
    "programs": "Quadratic programs, of which only q, l and u vary",
    "all": "All",
    "run": "The run",
}
_OPTIONS: dict[str, dict[str, tuple[Any, str]]] = {
    "whole images": {
        "data.images": (str, "A folder of pictures, or an array; alone, it gives patches."),
        **{f"data.{kind}": (str, f"A file with {meaning}.") for kind, meaning in KINDS.items()},
        "data.operators": (str, "Drawn ones: mixed, or identity for noise alone."),
        "data.boundary": (str, "Of a blur: circular by default, or open, as in a photograph."),
        "data.crop_size": (int, "The side of the crops that it trains on; by default 88."),
        "model.start_from": (str, 'An earlier model; by default "pretrained", the shipped prior.'),
        "model.denoiser": (str, "Start from scratch: patches, or unet, which needs hours."),
        "model.width": (int, "Start from scratch with so many channels; so does a depth."),
    },
    "programs": {
        "data.programs": (str, "A file with the arrays P, A, q, l and u, one sample a row."),
        "model.adaptive": (bool, "If true, far fewer iterations, but each costs more."),
    },
    "all": {
        "data.snr": (float | tuple[float, float], "Noise in dB, or [low,high]; by default none."),
        "model.depth": (int, "The number of layers; by default 8 to 24, as suits their kind."),
        "data.batch_size": (int, "By default 64 signals or fewer, one crop, or 128 programs."),
        "model.learning_rate": (float, "By default 0.03, or 0.004 from a trained model."),
    },
}
"""Each is None unless it is given. The others are the arguments of the classes for signals."""
_TRAINER_DEFAULTS = {
    "gradient_clip_val": 1.0,
    "devices": 1,
    "logger": False,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_TRAINER_HELP = {
    "trainer.default_root_dir": "The run's folder; by default a new runs/run-N.",
    "trainer.max_steps": "By default a few minutes' worth.",
    "trainer.max_time": "As DD:HH:MM:SS.",
    "trainer.accelerator": "Such as cpu; by default a CUDA GPU, if there is one.",
}
"""Lightning's options that mean something else here. The short help leaves out the others."""


class FitParser(LightningArgumentParser):
    """Its `sections` list the options under each of the `_TITLES`."""

    sections: dict[str, list[str]]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        raise SystemExit(self.exit(2, f"{self.prog}: error: {shortened(message, self)}\n"))


def parse(arguments: Sequence[str]) -> tuple[FitParser, Any]:
    parser = FitParser(prog="torchadmm fit", description=_DESCRIPTION, epilog=FILE_HELP)
    sections = parser.sections = {name: list(_OPTIONS.get(name, ())) for name in _TITLES}
    for group, owner in (("data", RecoveryData), ("model", RecoveryModule)):
        keys = (key.partition(".") for options in _OPTIONS.values() for key in options)
        skip: set[Any] = {name for prefix, _, name in keys if prefix == group}
        skip |= {"seed"} if group == "data" else {"matrix", "basis", "real", "covariance"}
        added = parser.add_class_arguments(owner, group, skip=skip, sub_configs=True)
        sections["sparse signals"] += added
    for options in _OPTIONS.values():
        for key, (kind, meaning) in options.items():
            parser.add_argument(f"--{key}", type=kind | None, help=meaning)
    add = parser.add_argument
    run = [
        add("--seed_everything", type=bool | int, default=0, help="The seed; by default 0."),
        add("--overwrite", action="store_true", help="Replace an earlier run in the folder."),
        add("--ckpt_path", type=str | None, help="Resume from this last.ckpt."),
        add("-c", "--config", action="config", help="Options in YAML, such as a config.yaml."),
    ]
    sections["run"] = [*_TRAINER_HELP, *(action.dest for action in run), "print_config"]
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
    if {"-h", "--help"} & set(arguments):
        _print_help(parser)
        parser.exit()
    return parser, parser.parse_args(["--help" if a == "--help-all" else a for a in arguments])


def _print_help(parser: FitParser) -> None:
    """One line for each option: its first sentence, and any default in brackets."""
    actions = {flag: a for a in vars(parser)["_actions"] for flag in a.option_strings}
    print(f"usage: {parser.prog} [options]", _DESCRIPTION, sep="\n")
    for name, keys in parser.sections.items():
        print(f"\n{_TITLES[name]}:")
        for key in keys:
            action = actions[f"--{key}"]
            meaning = _TRAINER_HELP.get(key, " ".join(action.help.split())).partition(". ")[0]
            has_default = action.default and key.startswith(("data.", "model."))
            print(
                f"  --{key:<25}", meaning.rstrip(".") + f" [{action.default}]" * bool(has_default)
            )
    print(f"  --{'help-all':<25} Say more, and list Lightning's options too\n\n{FILE_HELP}")


def kind_of_run(config: Any) -> str:
    """The section of the options that the run is of. Patches of images count as signals."""
    if config.data.programs is not None:
        return "programs"
    has_operator = any(config.data[key] is not None for key in (*KINDS, "operators"))
    return "whole images" if has_operator else "sparse signals"


def unused_settings(parser: FitParser, config: Any) -> Iterator[str]:
    """A sentence for each setting that is given, but that the others leave without effect."""
    kind, data, model = kind_of_run(config), config.data, config.model
    reasons: dict[str, Any] = {}
    for other in {"sparse signals", "whole images", "programs"} - {kind}:
        reasons |= dict.fromkeys(parser.sections[other], f"it is for {other}")
    if kind == "programs":
        reasons["data.snr"] = "data.programs states the whole task"
    elif kind == "whole images":
        reasons["data.boundary"] = not data.kernel and "it is for data.kernel"
        sizes = ("model.depth", "model.width", "model.denoiser")
        reasons |= dict.fromkeys(sizes, model.start_from and "model.start_from sets it")
    else:
        file = next((key for key in ("signals", "measurements", "images") if data[key]), None)
        sized_by, drawn = "matrix" if data.matrix else file, ("data.density", "data.density_margin")
        has_pairs = data.signals and data.measurements
        reasons |= dict.fromkeys(drawn, file and f"the signals come from data.{file}") | {
            "data.images": None,
            "data.rows": data.matrix and "data.matrix sets the size",
            "data.columns": sized_by and f"data.{sized_by} sets the size",
            "data.patch_size": not data.images and "it is for data.images",
            "data.refine_matrix": not has_pairs and "it is for signals with their measurements",
            "model.weight": model.task != "solve" and 'it is for model.task "solve"',
        }
    for key, reason in sorted(reasons.items()):
        if reason and config[key] != parser.get_default(key):
            yield f"{key} has no effect: {reason}"
