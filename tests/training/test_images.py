"""`fit`, `evaluate` and `recover` on whole images."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import torchadmm as ta
from torchadmm import operators as op
from torchadmm_training import ImageData, read_array
from torchadmm_training.cli import main
from torchadmm_training.images import pictures
from torchadmm_training.images.sensing import Sensing, looks_centred

from ..helpers import close

CAMERA = skimage.data.camera()[60:252:4, 150:342:4]
X = CAMERA / 255


def fourier_mask(rng, size=48):
    frequencies = np.fft.fftfreq(size)
    return rng.random((size, size)) * np.hypot(frequencies, frequencies[:, None]) < 0.08


RNG = np.random.default_rng(0)
FILES = {
    "fourier_mask": fourier_mask(RNG),
    "block_matrix": np.linalg.qr(RNG.standard_normal((64, 24)))[0].T,
    "kernel": np.ones((3, 3)) / 9,
    "pixel_mask": RNG.random((48, 48)) < 0.5,
}
MEASURED = {
    "fourier_mask": FILES["fourier_mask"] * np.fft.fft2(X, norm="ortho"),
    "block_matrix": X.reshape(6, 8, 6, 8).swapaxes(1, 2).reshape(6, 6, 64)
    @ FILES["block_matrix"].T,
    "kernel": sum(np.roll(X, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9,
    "pixel_mask": FILES["pixel_mask"] * X,
}


def psnr(estimate):
    return -10 * np.log10(np.mean((np.clip(np.asarray(estimate), 0, 1) - X) ** 2))


def run(*words):
    main([str(word) for word in words])


def fit(home, folder, kind, *options, steps=12):
    run(
        "fit",
        *("--data.images", home / "train", f"--data.{kind}", home / f"{kind}.npy"),
        *("--model.depth=3", "--data.crop_size=32", "--trainer.accelerator=cpu"),
        *(f"--trainer.max_steps={steps}", f"--trainer.default_root_dir={folder}", *options),
    )
    return ta.load(folder / "model.pt")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for name in ("train", "test"):
        (folder / name).mkdir()
    for k, name in enumerate(("coins", "astronaut", "chelsea")):
        Image.fromarray(getattr(skimage.data, name)()[::3, ::3]).save(folder / f"train/{k}.png")
    Image.fromarray(CAMERA).save(folder / "test/camera.png")
    for kind, values in FILES.items():
        np.save(folder / kind, values)
    for kind in ("fourier_mask", "kernel"):
        fit(folder, folder / kind, kind, steps=2)
    return folder


@pytest.mark.parametrize("kind", FILES)
def test_fit_evaluate_and_recover_agree_with_the_stated_measurements(kind, home, tmp_path, capsys):
    model = fit(home, tmp_path, kind, "--model.learning_rate=0.01", steps=40)
    plain, before, after = (
        float(s.split()[-2]) for s in capsys.readouterr().out.split("\n")[-4:-1]
    )
    assert after > before
    assert after > plain or kind == "kernel"  # Without noise, a small blur can simply be undone.
    assert (tmp_path / "report.png").exists()
    estimate = model(MEASURED[kind]).detach()
    assert psnr(estimate) > 20

    run("evaluate", tmp_path, home / "test")
    mean = float(capsys.readouterr().out.splitlines()[2].split()[0])
    assert mean == pytest.approx(psnr(estimate), abs=0.05)

    np.save(tmp_path / "y.npy", MEASURED[kind])
    for output in ("x.npy", "x.png", "x.tif", "pictures"):
        run("recover", tmp_path, tmp_path / "y.npy", "--output", tmp_path / output)
    if kind == "kernel":  # Light that the model misses is then put back.
        with_light = torch.tensor(read_array(tmp_path / "x.npy"))
        assert psnr(with_light) > psnr(estimate)
        estimate = with_light
    for output in ("x.npy", "x.png", "x.tif", "pictures/y.png"):
        close(estimate.clamp(0, 1), read_array(tmp_path / output).clip(0, 1), 4e-3)


def test_a_folder_of_colour_pictures_of_any_size(home, tmp_path):
    (tmp_path / "in/more").mkdir(parents=True)
    Image.fromarray(skimage.data.chelsea()[:31, :50]).save(tmp_path / "in/more/cat.jpg")
    Image.fromarray(CAMERA).save(tmp_path / "in/man.png")
    run("recover", home / "kernel", tmp_path / "in", "--output", tmp_path / "out")
    shapes = [np.shape(Image.open(tmp_path / f"out/{name}.png")) for name in ("more/cat", "man")]
    assert shapes == [(31, 50, 3), (48, 48)]


def test_a_centred_mask_and_centred_measurements(home, tmp_path, capsys):
    for name, values in (("mask", FILES), ("y", MEASURED)):
        np.save(tmp_path / name, np.fft.fftshift(values["fourier_mask"]))
    data = ImageData(str(home / "train"), fourier_mask=f"{tmp_path}/mask.npy")
    assert "zero frequency in the middle" in capsys.readouterr().err
    close(data.operator.mask, FILES["fourier_mask"] * 1.0, 0)
    kept = ImageData(str(home / "train"), fourier_mask=f"{tmp_path}/mask.npy:uncentred")
    close(kept.operator.mask, np.load(tmp_path / "mask.npy") * 1.0, 0)
    run("recover", home / "fourier_mask", tmp_path / "y.npy", "--output", tmp_path / "x.npy")
    assert psnr(np.load(tmp_path / "x.npy")) > 20


@pytest.mark.parametrize("size", [64, 255])
def test_masks_of_many_kinds_are_told_from_their_shifts(size):
    rng = np.random.default_rng(size)
    for _ in range(20):
        lines = (rng.random(size) < 0.25) | (abs(np.fft.fftfreq(size)) < 0.04)
        uniform = rng.random((size, size)) < 0.3
        uniform[0, 0] = True
        assert not looks_centred(uniform)
        for mask in (fourier_mask(rng, size), np.tile(lines, (size, 1))):
            assert not looks_centred(mask)
            assert looks_centred(np.fft.fftshift(mask))


def test_a_crops_mask_keeps_the_density_of_a_regular_one():
    mask, rng = torch.zeros(128, 128), np.random.default_rng(0)
    mask[::2] = 1
    crops = [Sensing("fourier_mask", mask).for_crop((64, 64), rng).values for _ in range(20)]
    assert float(torch.stack(crops).mean()) == pytest.approx(0.5, abs=0.08)


def test_measurements_from_another_mask(home, tmp_path, capsys):
    mask = fourier_mask(np.random.default_rng(1))
    np.save(tmp_path / "mask", mask)
    np.save(tmp_path / "y", mask * np.fft.fft2(X, norm="ortho"))
    command = ("recover", home / "fourier_mask", tmp_path / "y.npy", f"--output={tmp_path}/x.npy")
    run(*command)
    assert "another mask" in capsys.readouterr().err
    shared = psnr(np.load(tmp_path / "x.npy"))
    assert shared > psnr(np.fft.ifft2(mask * FILES["fourier_mask"] * np.fft.fft2(X)).real) + 2
    run(*command, "--fourier_mask", tmp_path / "mask.npy")
    assert "another mask" not in capsys.readouterr().err
    assert psnr(np.load(tmp_path / "x.npy")) > shared


def test_a_scan_with_a_phase_and_a_centred_image(home, tmp_path, capsys):
    spectrum = np.fft.fft2(np.fft.ifftshift(X * np.exp(1j)), norm="ortho")
    np.save(tmp_path / "y", np.fft.fftshift(FILES["fourier_mask"] * spectrum))
    command = ("recover", home / "fourier_mask", tmp_path / "y.npy", f"--output={tmp_path}/x.npy")
    run(*command)
    said = capsys.readouterr().err
    assert "give --complex" in said
    assert "give --centred_image" in said
    run(*command, "--complex", "--centred_image")
    assert "warning" not in capsys.readouterr().err
    assert psnr((np.load(tmp_path / "x.npy") * np.exp(-1j)).real) > 19


@pytest.mark.parametrize("combine", [lambda F: F @ op.Crop((48, 48), (48, 48)), lambda F: 2 * F])
def test_a_product_of_operators_takes_a_phase(combine, tmp_path):
    mask = torch.tensor(FILES["fourier_mask"])
    ta.save(ta.nn.ImageRecovery(combine(op.MaskedFourier(mask, real=True)), 4), tmp_path / "m.pt")
    np.save(tmp_path / "y", combine(op.MaskedFourier(mask))(X * np.exp(1j)))
    run("recover", tmp_path / "m.pt", tmp_path / "y.npy", f"--output={tmp_path}/x.npy", "--complex")
    assert psnr((np.load(tmp_path / "x.npy") * np.exp(-1j)).real) > 19


@pytest.mark.parametrize("words", [":x:{}", ":{}:x"])
def test_an_option_may_stand_anywhere(words, tmp_path):
    mask = np.arange(48 * 48).reshape(48, 48) % 5 == 0
    np.savez(tmp_path / "images", x=np.stack([X] * 5, -1), other=X)
    np.savez(tmp_path / "mask", x=np.fft.fftshift(mask), other=X)
    images, centred = f"{tmp_path}/images.npz{words}", f"{tmp_path}/mask.npz{words}"
    data = ImageData(images.format("stack-last"), fourier_mask=centred.format("centred"))
    assert data.sizes == [(48, 48)] * 5
    assert (data.operator.mask.numpy() == mask).all()
    with pytest.raises(ValueError, match="one of :stack-first and :stack-last"):
        ImageData(images.format("stack-last:stack-first"), fourier_mask=centred.format("centred"))


def test_a_vertical_kernel_stays_vertical_and_a_stack_is_not_sliced_wrongly(home, tmp_path):
    np.save(tmp_path / "kernel", np.ones((5, 1)))
    np.save(tmp_path / "x", np.stack([X] * 5, -1))
    with pytest.raises(ValueError, match="stack-last"):
        ImageData(f"{tmp_path}/x.npy", kernel=f"{tmp_path}/kernel.npy")
    data = ImageData(f"{tmp_path}/x.npy:stack-last", kernel=f"{tmp_path}/kernel.npy")
    assert (data.operator.kernel.shape, data.sizes) == ((5, 1), [(48, 48)] * 5)


def test_complex_images_with_noise(home, tmp_path):
    np.save(tmp_path / "x", np.stack([X, X.T, X[::-1]]) * np.exp(1j * np.linspace(0, 2, 48)))
    model = fit(home, tmp_path, "fourier_mask", f"--data.images={tmp_path}/x.npy", "--data.snr=30")
    assert (model.snr, model(MEASURED["fourier_mask"]).is_complex()) == (30, True)


def test_the_noise_is_on_the_measured_entries_and_as_large_as_asked(home):
    data = ImageData(str(home / "train"), pixel_mask=f"{home}/pixel_mask.npy", snr=20)
    batch, mask = data.validation_batch(), torch.tensor(FILES["pixel_mask"])
    noise = batch["measurements"] - mask * batch["signals"]
    assert not noise[:, ~mask].any()
    assert float(noise[:, mask].std() / batch["signals"][:, mask].std()) == pytest.approx(0.1, 0.1)


def test_a_run_resumes_with_both_optimisers(home, tmp_path, monkeypatch):
    monkeypatch.setattr(ImageData, "_epoch_length", 4)
    options = {"dirpath": str(tmp_path), "save_top_k": -1, "filename": "{step}"}
    keep = json.dumps({"class_path": "ModelCheckpoint", "init_args": options})
    whole = fit(home, tmp_path / "a", "kernel", f"--trainer.callbacks+={keep}", steps=8)
    resumed = fit(home, tmp_path / "b", "kernel", f"--ckpt_path={tmp_path}/step=4.ckpt", steps=8)
    for first, second in zip(whole.parameters(), resumed.parameters(), strict=True):
        close(first, second, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --data.kernel kernel.npy", "data.kernel needs data.images"),
        ("fit --data.images train --data.kernel kernel.npy --data.pixel_mask kernel.npy", "one of"),
        ("fit --data.images train --data.block_matrix block_matrix.npy:transpose", ":transpose"),
        ("fit --data.images train --data.pixel_mask block_matrix.npy", "0 where nothing"),
        ("evaluate fourier_mask train", "0.png has shape"),
        ("recover fourier_mask kernel.npy --output x.npy", "must end in (48, 48)"),
        ("recover fourier_mask test --output x.npy", "is real"),
        ("recover kernel test --output test", "could be lost"),
        ("recover kernel test --kernel kernel.npy --output kernel.npy", "would be lost"),
        ("recover kernel test/camera.png --output test", "would be lost"),
        ("recover kernel train --output x.png", "must be a folder"),
    ],
)
def test_a_mistake_gets_a_message(arguments, message, home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["columns", "valid"])
def test_a_model_from_python_is_scored_with_its_own_operator(kind, tmp_path, capsys):
    if kind == "columns":
        mask, image = FILES["fourier_mask"][:1], X * (0.6 + 0.8j)
        A = ta.operators.MaskedFourier(mask, shape=X.shape)
    else:
        A, image = ta.operators.Convolution(FILES["kernel"], (9, 9), boundary="valid"), X
    ta.save(network := ta.nn.ImageRecovery(A, 2), tmp_path / "model.pt")
    np.save(tmp_path / "x.npy", image)
    main(["evaluate", str(tmp_path / "model.pt"), str(tmp_path / "x.npy")])
    A = A if kind == "columns" else A.for_output((46, 46))
    found = network(A(torch.tensor(image))).detach().numpy()
    error = found - image if kind == "columns" else found.clip(0, 1) - image
    score = float(re.search(r"([\d.]+)\s+the model", capsys.readouterr().out)[1])
    assert score == pytest.approx(-10 * np.log10(np.mean(abs(error) ** 2)), abs=0.05)


def test_fit_starts_from_the_shipped_prior_with_an_open_boundary(home, tmp_path, capsys):
    options = ("--model.start_from=pretrained", "--data.boundary=open", "--data.snr=[25,35]")
    model = fit(home, tmp_path, "kernel", *options, steps=3)
    assert "model.depth has no effect" in capsys.readouterr().err
    assert (model.operator.boundary, model.snr) == ("valid", None)
    pairs = zip(model.parameters(), ta.nn.ImageRecovery.pretrained(1.0).parameters(), strict=True)
    assert max(float((ours - shipped).detach().abs().max()) for ours, shipped in pairs) < 0.01


@pytest.mark.parametrize(
    ("design", "denoiser"), [([], "unet"), (["--model.denoiser=patches"], "patches")]
)
def test_fit_starts_from_the_shipped_prior_unless_a_network_is_designed(
    design, denoiser, home, tmp_path, capsys
):
    data = (f"--data.images={home}/train", f"--data.pixel_mask={home}/pixel_mask.npy")
    run("fit", *data, *design, "--trainer.max_steps=1", f"--trainer.default_root_dir={tmp_path}")
    assert ta.load(tmp_path / "model.pt").denoiser == denoiser
    assert "no effect" not in capsys.readouterr().err


@pytest.mark.parametrize("name", ["Fourier", "blocks"])
def test_a_model_of_release_0_2_recovers_what_it_gave(name, tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    y, x = torch.load(fixtures / "format-1-networks-outputs.pt")[name]
    np.save(tmp_path / "y", y)
    model, output = fixtures / f"format-1-networks/{name}.pt", tmp_path / "x.npy"
    run("recover", model, f"{tmp_path}/y.npy:stack-first", "--output", output)
    close(x, np.load(output), 1e-3)


def test_the_stages_of_the_shipped_prior_run(home, tmp_path):
    configs, start = Path(__file__).parents[2] / "configs/prior", []
    for stage in ("denoising", "operators", "sharp"):
        small = ["--model.depth=2", "--model.width=4"] * (not start) + ["--data.crop_size=32"]
        run(
            *("fit", f"--config={configs}/{stage}.yaml", f"--data.images={home}/train", *start),
            *(*small, "--trainer.max_steps=20", f"--trainer.default_root_dir={tmp_path / stage}"),
            "--trainer.accelerator=cpu",
        )
        start = [f"--model.start_from={tmp_path / stage}"]
        errors = np.loadtxt(tmp_path / stage / "metrics.csv", delimiter=",", skiprows=1, usecols=2)
        assert errors[-1] < errors[0]
    assert not ta.load(tmp_path / "operators/model.pt").prior.rounds


def test_a_large_folder_is_read_as_it_is_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "_IN_MEMORY", 5 * 16 * 16)
    for level in range(1, 21):
        Image.fromarray(np.full((16, 16), level, np.uint8)).save(tmp_path / f"{level}.png")
    found, rng = pictures.Pictures(str(tmp_path), "images"), np.random.default_rng(0)
    assert (len(found.sizes), len(found.on_disk)) == (5, 15)
    drawn, held_out = (
        {round(255 * float(x.mean())) for x in images}
        for images in ([found.crop((8, 8), 1, rng) for _ in range(300)], found.held_out)
    )
    assert drawn == set(range(1, 21)) - held_out
