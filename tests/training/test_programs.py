"""fit, recover and evaluate on a family of quadratic programs."""

import re

import lightning
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchadmm as ta
from benchmarks.programs.families import mixtures, pendulum, transport
from torchadmm_training import ProgramData, ProgramModule
from torchadmm_training.cli import main

from ..helpers import close


def arrays(family=pendulum, count=60, seed=0):
    return dict(zip("PAqlu", family(count, seed), strict=True))


def fit(folder, data, *arguments, steps=20):
    np.savez(folder / "family.npz", **data)
    options = f"--trainer.max_steps={steps}", f"--trainer.default_root_dir={folder}"
    source = f"--data.programs={folder / 'family.npz'}"
    main(["fit", source, "--data.batch_size=32", "--trainer.accelerator=cpu", *options, *arguments])
    return ta.load(folder / "model.pt")


def error(net, data, iterations=None):
    samples = data["q"], data["l"], data["u"]
    exact = net.solve(*samples).x
    return ((net(*samples, iterations or net.depth) - exact).norm(dim=1) / exact.norm(dim=1)).mean()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("programs")
    fit(folder, arrays(count=300), "--model.depth=8", steps=80)
    return folder


def test_training_gains_on_unseen_samples_and_in_the_layer_that_repeats(run):
    net, data = ta.load(run / "model.pt"), arrays(seed=1)
    untrained = ta.nn.LearnedQP(data["P"], data["A"], depth=8)
    assert error(net, data) < error(untrained, data) / 2
    assert error(net, data, 16) < error(untrained, data, 16) / 2
    assert (run / "report.png").stat().st_size > 10_000


def test_it_damps_the_whitening_only_of_a_nearly_linear_objective(run, tmp_path):
    data = arrays(mixtures)
    net = fit(tmp_path, data, steps=1)
    assert (net.depth, ta.load(run / "model.pt").damping) == (20, 0)
    assert error(net, data) < error(ta.nn.LearnedQP(data["P"], data["A"], [0]), data) / 3


def test_it_first_finds_the_scale_of_the_penalty(run):
    data = ProgramData(str(run / "family.npz"), 32)
    module = ProgramModule(ta.nn.LearnedQP(data.P, data.A, depth=8))
    usual = module.errors(data.validation_batch())
    module.network.step[0].row_term.data -= 9
    options = {"max_steps": 1, "accelerator": "cpu", "barebones": True, "limit_val_batches": 0}
    lightning.Trainer(**options).fit(module, data)
    assert module.errors(data.validation_batch()) < usual + 3


def test_it_finds_the_equalities_of_a_linear_program(tmp_path):
    net = fit(tmp_path, arrays(transport, 20), "--model.depth=3", "--model.adaptive=true", steps=2)
    assert net.equalities.tolist() == [True] * 13 + [False] * 40
    assert net.adaptive


def test_a_model_that_training_spoils_is_not_saved(tmp_path, capsys):
    data = arrays()
    net = fit(tmp_path, data, "--model.depth=4", "--model.learning_rate=50", steps=12)
    assert "the model is the untrained one" in capsys.readouterr().out
    assert error(net, data) == error(ta.nn.LearnedQP(data["P"], data["A"], depth=4), data)


def test_a_run_resumes_only_with_its_own_family(tmp_path, capsys):
    data, resume = arrays(), ["--model.depth=2", "--overwrite"]
    fit(tmp_path, data, *resume, steps=2)
    resume.append(f"--ckpt_path={tmp_path / 'last.ckpt'}")
    fit(tmp_path, data, *resume, steps=4)
    assert (tmp_path / "metrics.csv").read_text().splitlines()[-1].startswith("4,")
    with pytest.raises(SystemExit):
        fit(tmp_path, data | {"P": 2 * data["P"]}, *resume, steps=6)
    assert "trained with another P" in capsys.readouterr().err


def test_recover_solves_and_marks_what_has_no_solution(run, tmp_path, capsys):
    data = arrays(count=5, seed=2)
    data["l"][3, 0] = 6
    np.savez(tmp_path / "new.npz", q=data["q"], l=data["l"], u=data["u"][0])
    main(["recover", str(run), str(tmp_path / "new.npz"), f"--output={tmp_path / 'x.npy'}"])
    assert "1 of 5 samples have no solution (1 INFEASIBLE; rows 4)" in capsys.readouterr().err
    x, layer = np.load(tmp_path / "x.npy"), ta.nn.QP(data["P"], data["A"], -5.0, 5.0)
    assert np.isnan(x[3]).all()
    close(layer(data["q"][:3]), x[:3], 1e-6)


def test_evaluate_sets_it_beside_the_untrained_one(run, tmp_path, capsys):
    data = arrays(seed=3)
    scipy.io.savemat(tmp_path / "new.mat", data | {"A": scipy.sparse.csc_array(data["A"])})
    main(["evaluate", str(run), str(tmp_path / "new.mat")])
    ours, untrained = (float(line.split()[0]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert ours == pytest.approx(error(ta.load(run / "model.pt"), data).item(), rel=0.06)
    assert ours < untrained


@pytest.mark.parametrize("flag", ["--snr=0", "--boundary=open", "--measurements=y.npy"])
def test_a_flag_for_another_kind_of_model_is_refused(flag, run, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["evaluate", str(run), str(run / "family.npz"), flag])
    assert f"{flag.split('=')[0]} is not for a model of quadratic" in capsys.readouterr().err


def test_settings_for_other_kinds_of_network_are_named(tmp_path, capsys):
    options = ["--data.snr=30", "--data.columns=7", "--data.crop_size=9", "--model.width=3"]
    fit(tmp_path, arrays(count=20), *options, "--model.depth=2", steps=1)
    named = re.findall(r"(\S+) has no effect", capsys.readouterr().err)
    assert sorted(named) == sorted(option[2:].split("=")[0] for option in options)


def test_a_file_of_another_family_is_refused(run, tmp_path, capsys):
    data = arrays(count=3)
    np.savez(tmp_path / "other.npz", **data | {"P": data["P"] + np.diag([0] * 39 + [1e-4])})
    with pytest.raises(SystemExit):
        main(["evaluate", str(run), str(tmp_path / "other.npz")])
    assert "another P than the model" in capsys.readouterr().err


def test_a_sample_that_breaks_an_equality_cannot_be_evaluated(tmp_path, capsys):
    ta.save(ta.nn.LearnedQP(1.0, np.eye(2), [True, False]), tmp_path / "model.pt")
    np.savez(tmp_path / "f.npz", q=np.ones(2), l=np.zeros(2), u=[[0, 1], [1, 1]])
    with pytest.raises(SystemExit):
        main(["evaluate", str(tmp_path), str(tmp_path / "f.npz")])
    assert "in row 2, l and u differ" in capsys.readouterr().err


def test_a_number_is_the_bound_of_every_row(tmp_path):
    np.savez(tmp_path / "f.npz", P=np.ones(2), A=np.eye(2), q=-np.ones((4, 2)), l=-np.inf, u=0.5)
    close(ProgramData(str(tmp_path / "f.npz")).validation_batch()["solutions"], [[0.5, 0.5]])


def test_training_draws_only_constrained_samples_that_are_not_held_out(tmp_path):
    q = np.c_[np.r_[np.arange(2.0, 22), np.linspace(0.1, 0.9, 20)], np.zeros(40)]
    np.savez(tmp_path / "f.npz", P=np.ones(2), A=np.eye(2), q=q, l=[-1, -1e20], u=[1e30, 1])
    data = ProgramData(str(tmp_path / "f.npz"))
    held, drawn = data.validation_batch(), data.draw(2000, np.random.default_rng(0))
    assert set(drawn["q"][:, 0].tolist()) == set(q[:20, 0]) - set(held["q"][:, 0].tolist())
    close(held["solutions"], (-held["q"]).clamp(min=-1))


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("arrays named P, A, q, l, u.*it has P, A, q, l$", lambda d: d.pop("u")),
        ("q must have one sample in each row, of 40", lambda d: d.update(q=d["q"].T)),
        ("equally many rows", lambda d: d.update(l=d["l"][:5])),
        ("row 3 of u is not a number", lambda d: d["u"][2].fill(np.nan)),
        ("semidefinite", lambda d: d.update(P=-d["P"])),
        ("share one A", lambda d: d.update(A=np.stack([d["A"]] * 2))),
        ("must hold real numbers", lambda d: d.update(q=1j * d["q"])),
        ("8 of 8 samples have no solution", lambda d: d.update(l=d["u"] + 1)),
        ("nothing to learn", lambda d: d.update(q=0 * d["q"])),
    ],
)
def test_a_bad_file_is_named(message, change, tmp_path):
    data = arrays(count=8)
    change(data)
    np.savez(tmp_path / "f.npz", **data)
    with pytest.raises(ValueError, match=f"data.programs.*{message}"):
        ProgramData(str(tmp_path / "f.npz"))
