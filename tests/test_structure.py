"""The public interface is pinned, and imports point one way."""

import ast
import contextlib
import importlib
import inspect
import io
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

from torchadmm_training.cli import main

ROOT = Path(__file__).parents[1]
PUBLIC = ["", ".functions", ".operators", ".nn", ".theory", ".distributed", "_training"]
BOTTOM_UP = [
    "_support",
    "linalg",
    "autodiff",
    "operators",
    "functions",
    "subproblems",
    "core",
    "theory",
    "steps",
    "distributed",
    "solver",
    "nn",
    "storage",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchadmm")]
    if issubclass(cls, int):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    yield name + ("" if issubclass(cls, Warning) else signature(cls))
    for member in sorted({key for base in ours for key in vars(base) if not key.startswith("_")}):
        value = getattr(cls, member)
        if member != "extra_repr":
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def interface():
    for suffix in PUBLIC:
        module = importlib.import_module(f"torchadmm{suffix}")
        for name in sorted(module.__all__):
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from members(full, value)
            else:
                yield full + (signature(value) if callable(value) else "")
    for command in ("fit", "recover", "evaluate"):
        with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
            main([command, "--help-all" if command == "fit" else "--help"])
        flags = set(re.findall(r"^  (?:-\w[^-]*, )?(--[\w.]+)", text.getvalue(), re.MULTILINE))
        # The trainer's flags are Lightning's, and so are the extra --help flags.
        ours = sorted(flag for flag in flags if not re.match(r"--trainer|.*help", flag))
        yield from (f"torchadmm {command} {flag}" for flag in ours)


def test_the_pinned_interface_is_there_and_every_name_and_flag_is_pinned():
    pinned = Path(__file__).with_name("public_interface.txt").read_text(encoding="utf-8")
    pinned, actual = set(pinned.splitlines()), set(interface())
    assert pinned - actual == set()
    # A member is public only if it is pinned. The others are how the classes work together.
    assert {line for line in actual - pinned if not re.match(r"[\w.]+\.[A-Z]\w*\.", line)} == set()


def test_few_uses_of_another_objects_private_names():
    uses = []
    for path in [*(ROOT / "torchadmm").rglob("*.py"), *(ROOT / "training").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            private = isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
            if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                uses.append(f"{path.name}: {ast.unparse(node)}")
    assert len(uses) <= 40, uses


def imported_layers(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        yield from (
            name.partition(".")[2].split(".")[0] for name in names if name.startswith("torchadmm")
        )


def test_imports_point_down_the_layers():
    checked = 0
    for path in (ROOT / "torchadmm").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchadmm").with_suffix("").parts[0]
        if layer != "__init__":
            for imported in imported_layers(path):
                assert imported in BOTTOM_UP[: BOTTOM_UP.index(layer) + 1], path
                checked += 1
    assert checked > 100


def test_importing_the_library_loads_nothing_beyond_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import torchadmm\n"
        "print(*{n.split('.')[0] for n in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) - {"torch"} == {"torchadmm"}
