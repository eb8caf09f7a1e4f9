"""Every code block of the manual, and every example, runs."""

import importlib.util
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from torchadmm_training.cli import main

from .helpers import loopback

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
HEAVY_PEERS = ["cvxpylayers", "deepinv"]
"""Their blocks run only where they are installed."""
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_command(program, *arguments):
    if program == "torchadmm":
        main([*arguments, *["--trainer.max_steps=5"] * (arguments[0] == "fit")])
    elif program == "torchrun":
        environment = loopback()
        environment |= {"PET_MASTER_PORT": environment["MASTER_PORT"]}
        command = [sys.executable, "-m", "torch.distributed.run", *arguments]
        subprocess.run(command, env=os.environ | environment, check=True, timeout=120)
    elif program == "make":
        # Running these would run this test again; the demo's own two steps are tested below.
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
    else:
        assert (program, *arguments) == ("pip", "install", "."), "see test_packaging.py"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    blocks = BLOCK.findall(text)
    assert 2 * len(blocks) == text.count("```")
    for language, title, code in blocks:
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif any(name in code and not importlib.util.find_spec(name) for name in HEAVY_PEERS):
            continue
        elif language == "python":
            exec(code, namespace)
        else:
            for line in code.splitlines():
                run_command(*shlex.split(line, comments=True))


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_examples(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    if script.stem == "recover_signals":
        run_command("torchadmm", "fit", "--trainer.default_root_dir=.")
    monkeypatch.setattr(sys, "argv", [str(script), "."])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert Path(f"{script.stem}.png").exists()
