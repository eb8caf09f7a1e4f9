"""No command replaces a file that it was not told to write, and no failure passes for success."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchadmm as ta
from torchadmm_training import RecoveryModule
from torchadmm_training.cli import main
from torchadmm_training.runs.folder import chosen_folder

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:lightning"),
    pytest.mark.skipif(os.name != "posix", reason="modes, signals and limits are POSIX's"),
]
TINY = "fit --data.columns=10 --model.depth=2 --model.reweighted=false --trainer.accelerator=cpu"
FIT = f"{TINY} --trainer.max_steps=2 --trainer.default_root_dir=run"
RUN_FILES = ["config.yaml", "last.ckpt", "matrix.npy", "metrics.csv", "model.pt", "report.png"]
PICTURE = np.random.default_rng(0).integers(256, size=(16, 16), dtype=np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run", "pics"):
        Path(name).mkdir()
    Image.fromarray(PICTURE).save("pics/a.png")
    Image.fromarray(PICTURE).save("a.jpg")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refused(capsys):
    """The message of a command that fails, and changes nothing."""

    def refused(command, status=2):
        before = contents()
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        assert (stop.value.code, contents()) == (status, before)
        return capsys.readouterr().err

    return refused


@pytest.mark.parametrize("name", RUN_FILES)
@pytest.mark.parametrize("unfinished", [False, True])
def test_fit_spares_a_users_file(name, unfinished, refused):
    if unfinished:
        main(FIT.split())
        Path("run/model.pt").unlink()
    Path("run", name).write_text("# mine\ndata:\n  snr: 30\n")
    assert name in refused(FIT)


def test_even_overwrite_spares_what_the_run_reads(refused):
    Path("run/config.yaml").write_text("data:\n  snr: 30\n")
    assert "would be lost" in refused(f"{FIT} --overwrite --config=run/config.yaml")
    np.save("run/matrix", np.eye(10))
    assert "would be lost" in refused(f"{FIT} --overwrite --data.signals=run/matrix.npy")
    main(f"{FIT} --overwrite --data.matrix=run/matrix.npy".split())
    main(f"{FIT} --overwrite --config=run/config.yaml --model.depth=3".split())
    assert np.array_equal(np.load("run/matrix.npy"), np.eye(10))


def test_a_saved_config_with_a_note_resumes_and_keeps_it(capsys):
    main(FIT.split())
    Path("run/model.pt").unlink()
    Path("run/config.yaml").write_text(noted := Path("run/config.yaml").read_text() + "# mine\n")
    main(FIT.split())
    assert "resuming" in capsys.readouterr().err
    assert Path("run/config.yaml").read_text() == noted


def test_a_run_that_failed_before_its_checkpoint_makes_way():
    main(FIT.split())
    for name in ("model.pt", "last.ckpt", "report.png", "matrix.npy"):
        Path("run", name).unlink()
    main(f"{FIT} --model.depth=3".split())
    assert ta.load("run/model.pt").step.depth == 3


def test_two_runs_that_start_together_get_a_folder_each():
    with chosen_folder(None) as first, chosen_folder(None) as second:
        assert first != second


def test_replaced_files_keep_their_modes():
    main(FIT.split())
    Path("x.npy").touch()
    paths = [Path("x.npy"), *(Path("run", name) for name in RUN_FILES)]
    for path in paths:
        path.chmod(0o640)
    main(f"{FIT} --overwrite --model.depth=3".split())
    main(["recover", "a.jpg", "--output=x.npy"])
    assert {path.stat().st_mode & 0o777 for path in paths} == {0o640}
    assert sorted(os.listdir("run")) == RUN_FILES


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_before_any_checkpoint_fails_and_leaves_the_earlier_run(
    number, status, refused, monkeypatch
):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    main(FIT.split())
    monkeypatch.setattr(RecoveryModule, "assess", lambda *_: signal.raise_signal(number))
    said = refused(f"{FIT} --overwrite --model.depth=3", status)
    assert said.endswith(("terminated\n", "interrupted\n"))


@pytest.mark.slow
def test_a_killed_overwrite_leaves_no_old_model():
    main(FIT.split())
    words = f"{FIT} --overwrite --model.depth=3 --trainer.max_steps=100000".split()
    with subprocess.Popen([sys.executable, "-m", "torchadmm_training", *words]) as process:
        while process.poll() is None and not Path("run/.config.yaml.replaced").exists():
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not {"model.pt", "report.png", "matrix.npy"} & set(os.listdir("run"))


@pytest.mark.parametrize("kind", ["signals", "patches", "images", "programs"])
@pytest.mark.parametrize("resume", ["", "--ckpt_path=run/last.ckpt"])
def test_resuming_with_changed_data_is_refused(kind, resume, refused):
    rng = np.random.default_rng(0)
    table, pictures = 3 * rng.standard_normal((30, 10)), rng.integers(255, size=(2, 16, 16))
    np.save("kernel", np.ones((3, 3)) / 9)

    def save(change):
        np.save("x", x := np.r_[table[:-1], table[-1:] + change])
        np.savez("f", P=np.ones(10), A=np.eye(10), q=x, l=-np.ones(10), u=np.ones(10))
        Image.fromarray(np.uint8(pictures[1] + change)).save("pics/b.png")

    data = {
        "signals": "--data.signals=x.npy",
        "patches": "--data.images=pics --data.patch_size=4",
        "images": "--data.images=pics --data.kernel=kernel.npy --data.crop_size=8",
        "programs": "--data.programs=f.npz",
    }[kind]
    save(0)
    main(f"{FIT} {data}".split())
    Path("run/model.pt").unlink()
    save(1)
    assert "other data" in refused(f"{FIT} {data} {resume}")
    save(0)
    main(f"{FIT} {data} {resume}".split())
    assert Path("run/model.pt").exists()


def test_a_checkpoint_of_release_0_3_resumes_with_its_metrics():
    checkpoint = Path(__file__).parents[1] / "fixtures/format-1-last.ckpt"
    options = "--data.columns=20 --model.depth=3 --trainer.max_steps=110"
    main(["fit", *options.split(), "--trainer.default_root_dir=run", f"--ckpt_path={checkpoint}"])
    rows = Path("run/metrics.csv").read_text().splitlines()[1:]
    assert rows[:2] == ["0,,-6.846", "100,-5.925,-11.302"]
    assert rows[2].startswith("110,")


def test_resuming_with_other_noise_is_refused(refused):
    main(FIT.split())
    resume = f"{TINY} --trainer.max_steps=4 --ckpt_path=run/last.ckpt --data.snr=20"
    assert "another data.snr" in refused(resume)


@pytest.mark.parametrize(
    "words",
    [
        "pics --output=pics/a.png",
        "a.jpg --output=pics",
        "pics --output=link.png",
        "pics --output=.",
    ],
)
def test_recover_spares_its_inputs_and_their_namesakes(words, refused):
    os.link("pics/a.png", "link.png")
    assert "be lost" in refused(f"recover {words}")


def test_a_folder_takes_a_new_result_only_in_the_place_of_the_same_one(refused):
    main(["recover", "a.jpg", "--output=out"])
    first = Path("out/a.png").read_bytes()
    main(["recover", "a.jpg", "--output=out", "--noise=0"])
    assert Path("out/a.png").read_bytes() != first
    assert "would be lost" in refused("recover pics --output=out")
    Image.open("out/a.png").rotate(90).save("out/a.png")
    assert "would be lost" in refused("recover a.jpg --output=out")


def test_pictures_of_one_name_get_a_file_each():
    for name in ("a.bmp", "a.png.png"):
        Image.fromarray(PICTURE).save(f"pics/{name}")
    main(["recover", "pics", "--output=out"])
    assert len(os.listdir("out")) == 3


@pytest.mark.parametrize(
    "command",
    [
        "recover a.jpg --output=a.jpg/out",
        "recover a.jpg --output=x.npy --residuals=taken.csv",
        "recover a.jpg --output=pics",
        "recover stack.npy --output=x.png",
        "recover model.pt y.npy --output=taken.csv",
        f"{TINY} --trainer.default_root_dir=a.jpg/run",
    ],
)
def test_the_output_is_checked_before_the_work(command, refused, monkeypatch):
    ta.save(ta.nn.SparseRecovery(torch.eye(3), 2), "model.pt")
    np.save("y", np.ones(3))
    np.save("stack", np.ones((2, 16, 16)))
    Path("taken.csv").mkdir()
    for network in (ta.nn.SparseRecovery, ta.nn.ImageRecovery):
        monkeypatch.setattr(network, "forward", lambda *_, **__: pytest.fail("it began"))
    assert "error" in refused(command)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".mat", ".png", ".tif", ".pgm", ".jpg"])
def test_a_full_disk_is_a_message_and_leaves_the_old_file(suffix, refused):
    import resource

    command = f"recover pics/a.png --noise=0 --output=x{suffix}"
    main(command.split())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (10, Path(f"x{suffix}").stat().st_size - 20):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            said = refused(command)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert f"cannot write x{suffix}: {os.strerror(errno.EFBIG)}" in said


def test_recover_fails_if_no_program_is_solved(refused):
    ta.save(ta.nn.LearnedQP(np.eye(2), np.r_[np.ones((1, 2)), np.eye(2)], [0]), "m.pt")
    np.savez("s.npz", q=np.ones((2, 2)), l=[5.0, 0, 0], u=[5.0, 1, 1])
    assert "2 of 2 samples have no solution" in refused("recover m.pt s.npz --output=x.npy")
