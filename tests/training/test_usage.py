import re

import numpy as np
import pytest

import torchadmm as ta
from torchadmm_training.cli import main


def said(arguments, capsys, code):
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code == code
    return "".join(capsys.readouterr())


def test_the_version(capsys):
    assert said("--version", capsys, 0) == f"torchadmm {ta.__version__}\n"


def test_the_short_help_has_all_our_options_and_no_others(capsys):
    short, full = (said(f"fit {flag}", capsys, 0) for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 60
    listed, known = (set(re.findall(r"(?m)^  (?:-c.*, )?(--[\w.]+)", t)) for t in (short, full))
    assert listed - known == {"--help"}
    assert {flag for flag in known if flag.startswith(("--data.", "--model."))} <= listed
    assert "--trainer.precision" in known - listed


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("fit --data.matrx A.npy", "--data.matrix?"),
        ("fit --snr=30", "--data.snr?"),
        ("fit --max-steps 3", "--trainer.max_steps?"),
        ("fit --data.snr loud", "--data.snr cannot be 'loud'"),
        ("fit --trainer.max_time 00:10", "DD:HH:MM:SS"),
        ("fit --zzz", "see --help"),
        ("recover model.pt y.csv --ouptut x.csv", "--output?"),
    ],
)
def test_a_mistyped_flag_gets_one_line(arguments, advice, capsys):
    (line,) = said(arguments, capsys, 2).splitlines()
    assert advice in line


def test_a_transposed_matrix_is_blamed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("A", np.ones((20, 8)))
    np.save("X", np.ones((50, 20)))
    line = said("fit --data.matrix A.npy --data.signals X.npy", capsys, 2)
    assert "data.matrix has more rows than columns. If it is transposed, add" in line
    assert "expected 8 values in each row, but it has 50 rows of 20" in line


def test_fit_makes_no_deprecated_call_of_its_own(tmp_path, monkeypatch, recwarn):
    monkeypatch.setenv("JSONARGPARSE_DEPRECATION_WARNINGS", "all")
    small = ["--data.columns", "12", "--model.depth", "2", "--trainer.max_steps", "1"]
    main(["fit", *small, "--trainer.default_root_dir", str(tmp_path)])
    assert [str(w.message) for w in recwarn if "deprecat" in str(w.message)] == []
