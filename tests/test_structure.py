"""The public interface is pinned, and imports point one way."""

import ast
import contextlib
import functools
import graphlib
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
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in ("torchadmm", "training")
    for path in (ROOT / folder).rglob("*.py")
}
BOTTOM_UP = [
    "_support",
    "linalg",
    "autodiff",
    "operators",
    "structure",
    "subproblems",
    "functions",
    "core",
    "theory",
    "steps",
    "distributed",
    "unrolling",
    "solver",
    "nn",
    "storage",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


@functools.cache
def public_values():
    modules = [importlib.import_module(f"torchadmm{suffix}") for suffix in PUBLIC]
    return [getattr(module, name) for module in modules for name in module.__all__]


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchadmm")]
    if issubclass(cls, int):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    yield name + ("" if issubclass(cls, Warning) else signature(cls))
    # Not those that it has from a public class, of ours or of torch's and Lightning's.
    others = [base for base in cls.__mro__[1:] if base not in ours or base in public_values()]
    for member in sorted({key for base in ours for key in vars(base) if not key.startswith("_")}):
        value = getattr(cls, member)
        if member == "forward" or not any(hasattr(base, member) for base in others):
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


def test_what_is_not_private_is_exactly_the_pinned_interface():
    pinned = Path(__file__).with_name("public_interface.txt").read_text(encoding="utf-8")
    assert set(pinned.splitlines()) == set(interface())


def test_only_one_file_uses_private_names_that_are_not_the_project_s_own():
    texts = {name: path.read_text(encoding="utf-8") for name, path in MODULES.items()}
    defined = r"(?:def |self\.|^ +(?:\w+ = )*)(_\w+)(?=\(|:| =|,)"
    own = {name for text in texts.values() for name in re.findall(defined, text, re.MULTILINE)}
    users = set()
    for name, text in texts.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute) and re.match("_(?!_|replace$|make$)", node.attr):
                is_own = node.attr in own or ast.unparse(node.value) in ("self", "super()")
                users |= set() if is_own else {name}
            elif isinstance(node, (ast.Import, ast.ImportFrom)):
                private = re.search(r"(torch\S*\.|import (.*, )?)_(?!_)", ast.unparse(node))
                users |= {name} if private and "torchadmm" not in private[0] else set()
    assert users == {"torchadmm._support.torch_internals"}


def imports_of(name):
    """Late ones too, inside functions."""
    path = MODULES[name]
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found = [
                f"{base}.{a.name}" if f"{base}.{a.name}" in MODULES else base for a in node.names
            ]
        else:
            found = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (module for module in found if module in MODULES)


def circle_among(edges):
    sorter = graphlib.TopologicalSorter()
    for first, second in edges:
        sorter.add(first, second)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def siblings(first, second):
    """The files or folders, side by side in one folder, that hold these two modules."""
    first, second = [*first.split("."), "__init__"], [*second.split("."), "__init__"]
    depth = next(k for k, (a, b) in enumerate(zip(first, second, strict=False), 1) if a != b)
    return ".".join(first[:depth]), ".".join(second[:depth])


def test_no_files_or_folders_import_each_other_however_indirectly():
    edges = {(name, other) for name in MODULES for other in imports_of(name)}
    assert len(edges) > 1000
    assert circle_among(edges) is None
    assert circle_among(siblings(*edge) for edge in edges) is None
    assert circle_among([*edges, ("torchadmm.subproblems.choice", "torchadmm.functions.base")])


def test_imports_point_down_the_layers():
    for name in (name for name in MODULES if name.startswith("torchadmm.")):
        below = BOTTOM_UP[: BOTTOM_UP.index(name.split(".")[1]) + 1]
        assert {other.partition(".")[2].split(".")[0] for other in imports_of(name)} <= set(
            below
        ), name


def test_importing_the_library_loads_nothing_beyond_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import torchadmm\n"
        "print(*{n.split('.')[0] for n in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(loaded) - {"torch"} == {"torchadmm"}


def test_the_library_of_one_format_loads_only_for_that_format(tmp_path):
    (table := tmp_path / "table.csv").write_text("1,2\n3,4\n")
    code = (
        "import sys, torchadmm_training.cli.stored, torchadmm_training as training\n"
        "print(training.read_array(sys.argv[1]).sum(), *sys.modules)"
    )
    total, *loaded = subprocess.check_output([sys.executable, "-c", code, table], text=True).split()
    assert float(total) == 10
    assert not {"h5py", "imagecodecs", "openpyxl", "tifffile", "lightning"} & set(loaded)
    assert not {"nibabel", "pydicom", "finufft"} & set(loaded)
