"""`torchadmm recover` under real noise, bad samples and a geometry that it has to find."""

import numpy as np
import pytest
import scipy.signal
import skimage
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

import torchadmm as ta
from torchadmm import operators as op
from torchadmm_training.cli import main
from torchadmm_training.images.patterns import coil_maps

from .test_captures import LINES, OBJECT, SCENE, centred, close, psnr, recover, seen_by_coils

PICTURE = gaussian_filter(skimage.data.camera()[100:228, 200:328] / 255, 0.8)
GRID = np.indices((96, 96))
CELLS = gaussian_filter(1 + 40.0 * (np.hypot(*(GRID % 48 - 24)) < 14), 1.2)
BELL = np.outer(*[scipy.signal.windows.gaussian(9, 1.3)] * 2)
BELL /= BELL.sum()
ANGLES = np.arange(0.0, 360, 15)
SLICE = gaussian_filter(OBJECT[::2, ::2] * (np.hypot(*(np.indices((32, 32)) - 16)) < 11), 0.7)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def blurred(x):
    return scipy.signal.convolve2d(x, BELL, "same", "symm")


def refusal(capsys, *arguments, **files):
    with pytest.raises(SystemExit):
        recover(*arguments, **files)
    return capsys.readouterr().err


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (7.5, 100)])
def test_photons_are_denoised_evenly_and_keep_their_sum(gain, offset, rng, capsys):
    y = gain * rng.poisson(CELLS) + offset
    x = (recover(y.astype(float)) - offset) / gain
    assert "grows with the signal" in capsys.readouterr().err
    assert x[CELLS > 40].std() < 0.2 * 40**0.5
    assert x.sum() == pytest.approx(CELLS.sum(), rel=0.01)


def test_deblurred_photons_get_no_texture(rng):
    y = rng.poisson(blurred(CELLS)).astype(float)
    x = recover(y, kernel=BELL)
    assert psnr(x, CELLS) > psnr(y, CELLS) + 6
    assert x.min() >= 0


def test_correlated_noise_is_removed_in_colour_too(rng):
    truth = np.stack([PICTURE, PICTURE**1.3, 0.8 * PICTURE])
    noise = gaussian_filter(rng.normal(size=truth.shape), (0, 0.8, 0.8))
    y = truth + 0.03 * noise / noise.std()
    assert psnr(recover(y, "--colour"), truth) > psnr(y, truth) + 3


def as_by_a_camera(x, rng):
    noise = gaussian_filter(rng.normal(size=x.shape), 0.7)
    return x + 0.025 * noise / noise.std()


def test_correlated_noise_is_not_amplified_by_deblurring(rng, capsys):
    y = as_by_a_camera(blurred(PICTURE), rng)
    assert psnr(recover(y, kernel=BELL), PICTURE) > psnr(y, PICTURE) + 3
    assert "correlated between neighbours" in capsys.readouterr().err


@pytest.mark.parametrize("size", [0, 0.002, 0.02])
def test_a_blur_is_not_taken_for_correlated_noise(size, rng, capsys):
    sharp = skimage.data.camera()[300:428, 200:328] / 255
    recover(blurred(sharp) + size * rng.normal(size=sharp.shape), kernel=BELL)
    assert "correlated" not in capsys.readouterr().err


@pytest.mark.parametrize("missing", [0.001, 0.3])
@pytest.mark.parametrize("by_photons", [True, False])
def test_missing_pixels_do_not_hide_the_kind_of_noise(by_photons, missing, rng):
    truth = CELLS if by_photons else PICTURE
    y = rng.poisson(truth).astype(float) if by_photons else as_by_a_camera(truth, rng)
    good = rng.random(y.shape) > missing
    by_mask = recover(np.where(good, y, 0), pixel_mask=good)
    close(recover(np.where(good, y, np.nan)), by_mask, 1e-4)
    assert psnr(by_mask, truth) > psnr(recover(y), truth) - 2


def test_photons_that_are_correlated_too(rng, capsys):
    y = CELLS + gaussian_filter(rng.poisson(CELLS) - CELLS, 0.6)
    assert psnr(recover(y), CELLS) > psnr(y, CELLS) + 6
    assert "grows with the signal and is correlated" in capsys.readouterr().err


TEXTURES = {
    "gravel": skimage.transform.downscale_local_mean(skimage.data.gravel() / 255, 4),
    "tissue": np.moveaxis(skimage.data.immunohistochemistry()[:256, :256] / 255, -1, 0),
}


@pytest.mark.parametrize("name", TEXTURES)
def test_a_texture_is_not_erased_as_correlated_noise(name):
    y = TEXTURES[name]
    x = recover(y, *["--colour"] * (y.ndim == 3))
    assert np.std(x - y) < 0.3 * y.std()


@pytest.mark.parametrize("size", [0, 0.02])
def test_a_texture_is_not_erased_as_white_noise(size, rng):
    truth = skimage.transform.downscale_local_mean(skimage.data.grass()[:256] / 255, 2)
    y = truth + size * rng.normal(size=truth.shape)
    assert np.std(recover(y) - truth) < size + 0.005


def test_clean_print_is_left_alone():
    y = 1.0 * (np.random.default_rng(0).random((96, 96)) > 0.7)
    y[np.arange(96) % 14 < 7] = 0
    close(recover(y), y, 1e-3)


def dense_print():
    page = Image.new("L", (128, 128), 245)
    for row in range(0, 128, 11):
        ImageDraw.Draw(page).text((2, row), f"The quick brown fox {row} jumps over", fill=20)
    return np.array(page) / 255


def test_dense_print_is_not_erased_as_noise(rng):
    truth = dense_print()
    y = truth + 0.03 * rng.normal(size=truth.shape)
    assert psnr(recover(y), truth) > psnr(y, truth)


def test_the_ground_of_blurred_print_is_not_taken_for_clipped():
    truth, kernel = dense_print(), np.ones((1, 3)) / 3
    y = scipy.signal.convolve2d(truth, kernel, "same", "symm")
    assert psnr(recover(y, kernel=kernel), truth) > psnr(y, truth) + 1


def test_a_model_for_one_instrument_knows_the_noise_too(rng, capsys):
    ta.save(ta.nn.ImageRecovery.pretrained(op.Convolution(BELL, CELLS.shape)), "model.pt")
    y = rng.poisson(blurred(CELLS)).astype(float)
    np.save("y.npy", y)
    main(["recover", "model.pt", "y.npy", "--output=x.npy"])
    assert "grows with the signal" in capsys.readouterr().err
    assert psnr(np.load("x.npy"), CELLS) > psnr(y, CELLS) + 6


def test_a_model_that_holds_its_noise_is_applied_as_it_is(rng):
    model = ta.nn.ImageRecovery.pretrained(op.Convolution(BELL, PICTURE.shape), snr=10)
    y = abs(model.operator(PICTURE).numpy() + 0.05 * rng.normal(size=PICTURE.shape))
    ta.save(model, "model.pt")
    np.save("y.npy", y)
    main(["recover", "model.pt", "y.npy", "--boundary=circular", "--output=x.npy"])
    close(np.load("x.npy"), model(y).detach(), 1e-3)


def test_a_faint_dark_line_is_not_raised_to_a_sky(rng):
    truth = np.full((64, 64), 0.5)
    truth[30] = 0.35
    assert recover(blurred(truth) + rng.normal(0, 0.02, truth.shape), kernel=BELL)[30].mean() < 0.47


def test_a_blurred_jpeg_gets_better():
    Image.fromarray((255 * blurred(PICTURE)).round().astype(np.uint8)).save("y.jpg", quality=75)
    np.save("kernel.npy", BELL)
    main(["recover", "y.jpg", "--kernel=kernel.npy", "--output=x.npy"])
    assert psnr(np.load("x.npy"), PICTURE) > psnr(skimage.io.imread("y.jpg") / 255, PICTURE) + 1.5


@pytest.mark.parametrize("fault", ["letterbox", "clipping"])
def test_what_no_blur_made_does_not_ring(fault, rng):
    truth, kernel = PICTURE * (1.6 if fault == "clipping" else 1), np.eye(9) / 9
    y = scipy.signal.convolve2d(truth, kernel, "same", "symm") + rng.normal(0, 0.01, truth.shape)
    y, truth = y.clip(max=1), truth.clip(max=1)
    if fault == "letterbox":
        y[:20] = y[-20:] = truth[:20] = truth[-20:] = 0
    assert psnr(recover(y, kernel=kernel), truth) > psnr(y, truth) + 3


def test_single_photons_are_not_taken_for_clipped_highlights(rng):
    y = 1.0 * (rng.random(CELLS.shape) < blurred(CELLS) / 200)
    x = recover(y, kernel=BELL)
    assert x[CELLS > 40].mean() == pytest.approx(41 / 200, rel=0.2)
    assert psnr(x, CELLS / 200) > psnr(y, CELLS / 200) + 3


def test_rays_with_few_photons_count_less(rng):
    truth, angles = gaussian_filter(OBJECT, 0.6), np.arange(0.0, 180, 4)
    A = op.Radon(angles, len(truth))
    truth = truth * 6 / float(A(truth).max())
    y = -np.log(rng.poisson(1e4 * np.exp(-A(truth).numpy())) / 1e4)
    even = ta.nn.ImageRecovery.pretrained(A)(y).detach().numpy()
    assert psnr(recover(y, angles=angles), truth) > psnr(even, truth) + 1


def test_letterboxes_do_not_hide_the_noise_and_stay_black(rng):
    y = PICTURE + 0.05 * rng.normal(size=PICTURE.shape)
    y[:25] = y[-25:] = 0
    x, inside = recover(y), np.s_[28:-28]
    assert psnr(x[inside], PICTURE[inside]) > psnr(y[inside], PICTURE[inside]) + 5
    assert not x[:25].any()


def test_faint_stars_survive_and_the_flux_is_kept(rng):
    sky, stars = np.full((80, 80), 15.0), np.s_[10::20, 10::20]
    sky[stars] += np.geomspace(800, 8e5, 16).reshape(4, 4)
    y = rng.poisson(blurred(sky)).astype(float)
    x = recover(y, kernel=BELL)
    assert (x[stars] > 0.8 * y[stars]).all()
    assert x.min() >= 0
    assert x.sum() == pytest.approx(y.sum(), rel=0.01)


@pytest.mark.parametrize("subtracted", [0, 20])
def test_bright_stars_get_no_rings(subtracted, rng):
    stars = np.zeros((80, 80))
    stars[10::20, 10::20] = np.geomspace(1e3, 1e6, 16).reshape(4, 4)
    x = recover(rng.poisson(blurred(stars + 20)) - 1.0 * subtracted, kernel=BELL) + subtracted
    sky = x[gaussian_filter(stars, 1) == 0]
    assert x.min() > 15
    assert sky.std() < 20**0.5


@pytest.mark.parametrize("value", [0, 4095])
def test_dead_and_hot_pixels_do_not_become_rings(value, rng):
    y = rng.poisson(blurred(CELLS)) + 100.0
    right = psnr(recover(y, kernel=BELL), CELLS + 100)
    y[5::23, 7::19] = value
    assert psnr(recover(y, kernel=BELL), CELLS + 100) > right - 0.5


def test_a_few_photons_keep_their_sum(rng):
    y = rng.poisson(CELLS / 40 - 0.01).astype(float)
    assert recover(y).sum() == pytest.approx(y.sum(), rel=0.03)


def test_bad_pixels_are_left_out_of_a_blur(rng):
    y, good = blurred(SCENE) + 0.003 * rng.normal(size=SCENE.shape), rng.random(SCENE.shape) > 0.02
    by_mask = recover(np.where(good, y, 9.0), kernel=BELL, pixel_mask=good)
    close(recover(np.where(good, y, np.nan), kernel=BELL), by_mask, 1e-4)
    assert psnr(by_mask, SCENE) > psnr(recover(y, kernel=BELL), SCENE) - 0.5


def test_a_kernel_may_have_its_origin_in_its_corner():
    y, padded = blurred(SCENE), np.zeros(SCENE.shape)
    padded[:9, :9] = BELL
    close(recover(y, kernel=np.roll(padded, (-4, -4), (0, 1))), recover(y, kernel=BELL), 1e-4)


def test_the_axis_and_a_faulty_detector_are_found(rng, capsys):
    y = op.Radon(ANGLES, 32, axis=14.4)(SLICE).numpy() + 0.01 * rng.normal(size=(24, 32))
    y[:, 19] *= 1.3
    assert psnr(recover(y, angles=ANGLES), SLICE) > 35
    said = capsys.readouterr().err
    assert "axis on detector 14.4" in said or "axis on detector 14.39" in said
    assert "[19] are faulty" in said


@pytest.mark.parametrize(("dead", "value"), [([0], 9.2), ([31], 3), ([11, 12, 13], 0)])
def test_dead_detectors_are_found_at_the_ends_and_in_a_row(dead, value, rng, capsys):
    y = op.Radon(ANGLES, 32)(SLICE).numpy() + 0.01 * rng.normal(size=(24, 32))
    y[:, dead] = value
    assert psnr(recover(y, angles=ANGLES), SLICE) > 30
    assert f"{dead} are faulty" in capsys.readouterr().err


def test_a_faulty_detector_on_the_axis_is_not_its_own_mirror(rng, capsys):
    y = op.Radon(ANGLES, 32)(SLICE).numpy() + 0.01 * rng.normal(size=(24, 32))
    y[:, 16] *= 1.3
    recover(y, angles=ANGLES)
    assert "[16] are faulty" in capsys.readouterr().err


def test_a_tube_about_the_axis_is_no_faulty_detector(rng, capsys):
    tube = 1.0 * (abs(np.hypot(*(np.indices((64, 64)) - 32.3)) - 23) < 1)
    y = op.Radon(ANGLES, 64)(tube).numpy() + 0.05 * rng.normal(size=(24, 64))
    assert recover(y, angles=ANGLES)[tube > 0].mean() > 0.7
    assert "faulty" not in capsys.readouterr().err


@pytest.mark.parametrize("axis", [5, 26])
def test_an_axis_near_the_end_of_the_detector_is_found(axis, rng):
    y = op.Radon(ANGLES, 32, axis=axis)(SLICE).numpy() + 0.01 * rng.normal(size=(24, 32))
    assert psnr(recover(y, angles=ANGLES), SLICE) > 30


def test_a_full_turn_with_the_angles_of_half_a_turn_is_refused(capsys):
    y = op.Radon(ANGLES, 32)(np.roll(SLICE, 2, 0)).numpy()
    assert "twice as far" in refusal(capsys, y, angles=ANGLES / 2)


def test_an_object_wider_than_the_detector_has_no_bright_rim():
    wide = gaussian_filter(OBJECT[8:56, 8:56] * (np.hypot(*(np.indices((48, 48)) - 24)) < 22), 0.7)
    x = recover(op.Radon(ANGLES, 48, 24, axis=13)(wide).numpy(), angles=ANGLES)
    assert (x - wide[12:36, 12:36])[4:-4, 4:-4].std() < 0.05


def test_counts_are_refused_with_the_cure(capsys):
    counts = 5000 * np.exp(-0.1 * op.Radon(ANGLES, 32)(SLICE).numpy())
    assert "−log(counts / air), where air is about 5000" in refusal(capsys, counts, angles=ANGLES)


def test_a_wrong_geometry_is_an_error_and_writes_nothing(capsys, tmp_path):
    y = op.Radon(ANGLES, 32)(SLICE).numpy()
    assert "that is not noise" in refusal(capsys, y, "--axis=19", angles=ANGLES)
    assert not (tmp_path / "x.npy").exists()


def test_an_echo_off_the_middle_costs_nothing():
    scan = centred(np.fft.fft2, seen_by_coils())
    x = recover(np.roll(scan, 11, 1) * LINES, "--coils", "--centred_image")
    assert psnr(abs(x), OBJECT) > 40


def test_nor_does_it_for_one_coil():
    scan = centred(np.fft.fft2, OBJECT * np.exp(1j * np.linspace(0, 2, 64)))
    plain, moved = (recover(np.roll(scan, k, 0) * LINES, "--centred_image") for k in (0, 14))
    close(moved, plain * np.exp(2j * np.pi * 14 * np.arange(-32, 32)[:, None] / 64), 1e-3)


def test_a_bad_sample_beside_the_echo_leaves_the_maps_enough():
    y = centred(np.fft.fft2, seen_by_coils())
    y[:, 33, 31] = np.nan
    assert psnr(abs(recover(y, "--coils", "--centred_image")), OBJECT) > 35


def test_a_noisy_coil_counts_less(rng):
    noise = 0.005 * rng.normal(size=(4, 64, 64, 2)) @ [1, 1j] * np.reshape([1, 12, 1, 1], (4, 1, 1))
    y = (centred(np.fft.fft2, seen_by_coils()) + noise) * LINES
    assert psnr(abs(recover(y, "--coils", "--centred_image", "--denoise")), OBJECT) > 35


def test_an_object_that_wraps_around_the_frame_leaves_no_ghost(rng):
    images = coil_maps((64, 64), 8, rng).numpy() * OBJECT
    folded = images[..., 10:54].copy()
    folded[..., :10] += images[..., 54:]
    folded[..., -10:] += images[..., :10]
    y = centred(np.fft.fft2, folded) * LINES[10:54]
    x = recover(y, "--coils", "--centred_image")
    assert psnr(abs(x), np.linalg.norm(folded, axis=0)) > 35


def test_spokes_in_one_list_tell_the_size_and_may_have_bad_samples():
    turns = np.arange(60)[:, None] * np.pi / 60
    radii = np.arange(-16, 16) / 32
    points = np.stack([radii * np.cos(turns), radii * np.sin(turns)], -1).reshape(-1, 2)
    y = op.NonuniformFourier(points, (32, 32))(SLICE + 0j).numpy()
    y[::97] = np.nan
    assert psnr(abs(recover(y, trajectory=points)), SLICE) > 30


def test_a_volume_of_barts_is_refused(capsys, tmp_path):
    (tmp_path / "y.hdr").write_text("# Dimensions\n12 12 10 3\n")
    np.full(12 * 12 * 10 * 3, 1j, "<c8").tofile("y.cfl")
    with pytest.raises(SystemExit):
        main(["recover", "y.cfl", "--coils", "--output=x.npy"])
    assert "three-dimensional" in capsys.readouterr().err
