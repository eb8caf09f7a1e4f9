"""`torchadmm recover` with no model."""

import re

import h5py
import numpy as np
import pytest
import scipy.signal
import skimage
import torch
from PIL import Image

import torchadmm as ta
from torchadmm import operators as op
from torchadmm_training.cli import main
from torchadmm_training.images.patterns import coil_maps
from torchadmm_training.images.trajectories import Trajectory

SCENE = skimage.transform.downscale_local_mean(skimage.data.camera()[64:256, 160:376] / 255, 3)
DISC = np.hypot(*(np.indices((64, 64)) - 32)) < 27
OBJECT = SCENE[:, :64] * DISC + 0.2 * DISC
PHASED = OBJECT * np.exp(1j * np.linspace(0.5, 2, 64))
LINES = (np.arange(64) % 2 == 0) | (abs(np.arange(64) - 32) < 7)
KERNEL = np.pad(np.eye(5), ((1, 0), (0, 2))) * np.arange(1, 8) / 15


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recover(y, *words, **files):
    np.save("y", y)
    for flag, values in files.items():
        np.save(flag, values)
    flags = [f"--{flag}={flag}.npy" for flag in files]
    main(["recover", "y.npy", "--output=x.npy", *flags, *words])
    return np.load("x.npy")


def psnr(x, truth):
    return -10 * np.log10(np.mean(abs(x - truth) ** 2))


def close(found, right, tolerance):
    np.testing.assert_allclose(found, right, rtol=0, atol=tolerance)


def noisy(y, size):
    return y + size * torch.randn_like(torch.tensor(y)).numpy()


def centred(transform, x):
    axes = (-2, -1)
    return np.fft.fftshift(transform(np.fft.ifftshift(x, axes), norm="ortho"), axes)


def seen_by_coils():
    return coil_maps((64, 64), 4, np.random.default_rng(0)).numpy() * PHASED


def test_with_no_operator_it_denoises_in_the_datas_units_and_states_the_noise(capsys):
    y = noisy(SCENE, 0.1)
    x = recover(300 * y - 1000)
    assert psnr((x + 1000) / 300, SCENE) > psnr(y, SCENE) + 6
    stated = re.search(r"standard deviation ([\d.]+), as estimated", capsys.readouterr().err)
    assert float(stated[1]) == pytest.approx(30, rel=0.2)
    close(recover(y, "--noise=0"), y, 2e-3)


def test_a_colour_picture_is_denoised_as_one():
    truth = skimage.data.astronaut()[60:188:2, 170:298:2] / 255
    y = (255 * noisy(truth, 0.08).clip(0, 1)).round().astype(np.uint8)
    Image.fromarray(y).save("y.png")
    main(["recover", "y.png", "--output=x.png"])
    planes = np.moveaxis(y, -1, 0) / 255
    together, apart = (np.moveaxis(recover(planes, *words), 0, -1) for words in (["--colour"], []))
    close(np.asarray(Image.open("x.png")) / 255, together.clip(0, 1), 4e-3)
    assert psnr(together, truth) > psnr(apart, truth) + 1


def test_a_blur_has_an_open_boundary_and_keeps_the_captures_size_and_place():
    y = noisy(scipy.signal.convolve2d(SCENE, KERNEL, "valid"), 0.003)
    truth = SCENE[2:-3, 3:-3]
    assert psnr(recover(y, kernel=KERNEL), truth) > psnr(y, truth) + 10


def test_a_circular_model_stays_circular_unless_the_edges_say_otherwise():
    A = op.Convolution(KERNEL, SCENE.shape)
    ta.save(model := ta.nn.ImageRecovery(A, 4), "model.pt")

    def recovered(y, *words):
        np.save("y", y)
        main(["recover", "model.pt", "--output=x.npy", "y.npy", *words])
        return np.load("x.npy")

    scene = SCENE - 0.5  # Signed, so that it is not taken for light.
    y = noisy(A(scene).numpy(), 0.003).astype(np.float32)
    close(recovered(y), model(y).detach(), 1e-3)
    y, truth = noisy(scipy.signal.convolve2d(scene, KERNEL, "valid"), 0.003), scene[2:-3, 3:-3]
    close(recovered(y), recovered(y, "--boundary=open"), 0)
    assert psnr(recovered(y), truth) > psnr(recovered(y, "--boundary=circular"), truth) + 3


def test_a_table_of_measurements_without_its_model_gets_a_warning(capsys):
    recover(noisy(SCENE, 0.2))
    assert "give a model" not in capsys.readouterr().err
    recover(np.random.default_rng(0).normal(size=(80, 50)))
    assert "give a model" in capsys.readouterr().err


def test_angles_in_radians_give_the_same_section():
    angles = np.arange(0.0, 180, 10)
    y = noisy(op.Radon(angles, 64)(OBJECT).numpy(), 0.05)
    close(recover(y, angles=np.deg2rad(angles)), recover(y, angles=angles), 1e-2)


def test_nan_may_stand_where_a_pixel_is_missing():
    mask = np.random.default_rng(0).random(SCENE.shape) < 0.5
    x = recover(np.where(mask, SCENE, np.nan), pixel_mask=mask)
    assert psnr(x, SCENE) > 27


@pytest.mark.parametrize("axis", [None, 29.5])
def test_tomography(axis):
    angles = np.arange(0.0, 180, 10)
    y = noisy(op.Radon(angles, 64, axis=axis)(OBJECT).numpy(), 0.05)
    x = recover(y, *[f"--axis={axis}"] * bool(axis), angles=angles)
    assert psnr(x, OBJECT) > psnr(skimage.transform.iradon(y.T, angles), OBJECT) + 3


def test_coils_give_the_root_sum_of_squares_in_its_own_units(capsys):
    y = 1e-6 * LINES * noisy(centred(np.fft.fft2, seen_by_coils()), 0.01)
    plain = np.linalg.norm(centred(np.fft.ifft2, y), axis=0)
    x = recover(y, "--coils", "--centred_image")
    assert psnr(1e6 * abs(x), OBJECT) > psnr(1e6 * plain, OBJECT) + 5
    assert "by 4 coils" in (said := capsys.readouterr().err)
    assert "warning" not in said


def test_a_stack_that_looks_like_coils_is_not_silently_taken_apart(capsys):
    y = LINES * centred(np.fft.fft2, seen_by_coils()[:2])
    assert recover(y).shape == (2, 64, 64)
    assert "give --coils" in capsys.readouterr().err
    main(["recover", "y.npy:stack-first", "--output=x.npy"])
    assert "give --coils" not in capsys.readouterr().err


def test_a_scan_keeps_its_samples_unless_it_is_to_be_denoised():
    y = LINES * noisy(centred(np.fft.fft2, PHASED), 0.1)
    kept, denoised = (recover(y, "--centred_image", *words) for words in ([], ["--denoise"]))
    close(LINES * centred(np.fft.fft2, kept), y, 1e-4)
    assert psnr(denoised, PHASED) > psnr(kept, PHASED) + 2


def test_a_real_image_is_recognised_and_a_mask_may_list_rows():
    y = np.fft.ifftshift(LINES)[:, None] * np.fft.fft2(SCENE, norm="ortho")
    x = recover(y, fourier_mask=LINES)
    assert x.dtype == np.float32
    assert psnr(x, SCENE) > psnr(np.fft.ifft2(y, norm="ortho"), SCENE) + 3


@pytest.mark.parametrize("coils", [False, True])
def test_a_file_of_fastmri(coils):
    images = seen_by_coils() if coils else PHASED
    y = centred(np.fft.fft2, np.stack([images, 2 * images])).astype(np.complex64)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"], file["mask"], file["ismrmrd_header"] = (
            y,
            LINES.astype(np.float32),
            b"<xml/>",
        )
    main(["recover", "scan.h5", "--output=scan.npy"])
    x = np.load("scan.npy")
    close(x[0], recover(LINES * y[0], "--centred_image", *["--coils"] * coils), 1e-4)
    close(x[1], 2 * x[0], 1e-3)
    assert psnr(abs(x[0]), OBJECT) > 27


def test_a_users_own_hdf5_file_is_not_taken_for_fastmris(capsys):
    with h5py.File("scan.h5", "w") as file:
        file["kspace"], file["mask"] = np.fft.fft2(PHASED, norm="ortho")[None], np.ones((64, 64))
    main(["recover", "scan.h5:kspace", "--output=x.npy"])
    close(np.load("x.npy")[0], PHASED, 1e-4)


@pytest.mark.parametrize("coils", [False, True])
def test_an_empty_slice_comes_back_black_and_nan_may_lie_outside_the_mask(coils):
    y = np.where(LINES, centred(np.fft.fft2, seen_by_coils() if coils else PHASED), np.nan)
    x = recover(np.stack([0 * y, y]), "--centred_image", *["--coils"] * coils, fourier_mask=LINES)
    assert not x[0].any()
    assert psnr(abs(x[1]), OBJECT) > 27


def test_an_echo_off_the_centre_is_still_a_scan():
    y = np.roll(centred(np.fft.fft2, PHASED), 8, 1)
    close(abs(recover(y, "--centred_image")), OBJECT, 1e-3)


def test_maps_tell_the_units_of_a_trajectory_and_the_noise_is_the_files(capsys):
    points, maps = 0.75 * spokes(60), coil_maps((64, 64), 4, np.random.default_rng(0)).numpy()
    y = noisy(op.NonuniformFourier(points, (64, 64))(maps * PHASED).numpy(), 0.05)
    assert psnr(abs(recover(y, maps=maps, trajectory=64 * points)), OBJECT) > 24
    stated = re.search(r"standard deviation ([\d.]+),", capsys.readouterr().err)
    assert float(stated[1]) == pytest.approx(0.05, rel=0.3)


def spokes(count):
    angles, radii = np.arange(count)[:, None] * np.pi / count, np.arange(-32, 32) / 64
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1)


@pytest.mark.parametrize("coils", [False, True])
def test_a_radial_scan_in_the_datas_units(coils):
    points = spokes(32)
    y = op.NonuniformFourier(points, (64, 64))(seen_by_coils() if coils else PHASED).numpy()
    x = recover(noisy(y, 0.005), *["--coils"] * coils, trajectory=points)
    assert psnr(abs(x), OBJECT) > 27


@pytest.mark.parametrize("layout", ["BART", "radians", "to one", "complex"])
def test_a_trajectory_in_other_conventions(layout):
    points = spokes(5)
    stored = {
        "BART": np.moveaxis(np.pad(64 * points, ((0, 0), (0, 0), (0, 1))), -1, 0),
        "radians": 2 * np.pi * points,
        "to one": 2 * points,
        "complex": points @ [1, 1j],
    }
    np.save("k", stored[layout])
    found = Trajectory("k.npy", None)
    close(found.points, points, 1e-6)
    assert found.shape == (64, 64)


@pytest.mark.parametrize("shape", [(60, 100), (200, 150)])
def test_a_spirals_field_of_view_holds_the_object(shape):
    radii = np.linspace(0, 0.5, 4000) ** 1.5 * 2**0.5
    points = radii * np.exp(1j * (100 * radii + np.arange(16)[:, None] * np.pi / 8))
    np.save("k", points)
    trajectory = Trajectory("k.npy", None)
    y = op.NonuniformFourier(trajectory.points, shape)(torch.ones(shape))
    assert max(shape) <= trajectory.field_of_view(y)[0] < np.hypot(*shape) + 260


def test_evaluate_scores_the_shipped_prior(capsys):
    np.save("x", SCENE)
    main(["evaluate", "x.npy", "--snr=10"])
    ours, plain = (float(line.split()[0]) for line in capsys.readouterr().out.splitlines()[2:])
    assert ours > plain + 4


@pytest.mark.parametrize(
    ("y", "words", "files", "message"),
    [
        (SCENE, [], {"angles": np.arange(72.0)}, "y.npy:transpose"),
        (SCENE, [], {"angles": np.eye(3)}, "a list of real numbers"),
        (SCENE, [], {"angles": np.arange(64.0), "kernel": KERNEL}, "not both"),
        (SCENE, ["--axis=3"], {}, "--axis is for --angles"),
        (SCENE, ["--boundary=open"], {}, "--boundary is for a blur"),
        (SCENE, ["--noise=-1"], {}, "--noise must be"),
        (SCENE, ["--noise=25"], {}, "more than the largest value"),
        (SCENE, ["--axis=500"], {"angles": np.arange(64.0)}, "from 0 to 71"),
        (np.stack([SCENE] * 4), ["--colour"], {}, "(..., 3, H, W)"),
        (PHASED, ["--coils"], {}, "needs 3 dimensions"),
        (np.stack([SCENE] * 2), ["--coils"], {}, "is real"),
        (np.where(SCENE > 0.5, np.inf, SCENE), [], {}, "infinite"),
        (PHASED, [], {"trajectory": spokes(5)}, "the trajectory's shape (5, 64)"),
        (PHASED, [], {"trajectory": np.ones((64, 5))}, "two frequencies"),
        (PHASED, [], {"fourier_mask": np.ones(50)}, "50 lines"),
        (np.stack([PHASED] * 2), [], {"maps": np.ones((3, 64, 64))}, "(2, 64, 64)"),
    ],
)
def test_a_mistake_gets_a_message(y, words, files, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        recover(y, *words, **files)
    assert message in capsys.readouterr().err
