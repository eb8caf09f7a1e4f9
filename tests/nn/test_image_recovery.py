import math
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import torchadmm as ta
from torchadmm import operators as op

from ..helpers import close

GREY = torch.tensor(skimage.data.camera()[60:188:2, 170:298:2] / 255).float()
COLOUR = torch.tensor(skimage.data.astronaut()[60:188:2, 170:298:2] / 255).float().movedim(-1, 0)
COMPLEX = GREY * torch.exp(1j * torch.linspace(0, 2, 64))
KERNEL = torch.outer(*[torch.tensor([1.0, 4, 6, 4, 1]) / 16] * 2)


def fourier_mask():
    frequencies = torch.fft.fftfreq(64)
    return torch.rand(64, 64) < 0.08 / frequencies.hypot(frequencies[:, None])


def coils():
    ramp = torch.linspace(0.1, 1, 64)
    return torch.stack([ramp, 1j * ramp.flip(0)])[:, :, None] * ramp.sqrt()


def block_matrix():
    return torch.linalg.qr(torch.randn(64, 24)).Q.T


CASES = {
    "real Fourier": lambda: (op.MaskedFourier(fourier_mask(), real=True), GREY),
    "complex Fourier": lambda: (op.MaskedFourier(fourier_mask()), COMPLEX),
    "coils": lambda: (op.MaskedFourier(fourier_mask()) @ op.Weighting(coils(), (64, 64)), COMPLEX),
    "blocks": lambda: (op.Blockwise(block_matrix(), (64, 64)), GREY),
    "pixels": lambda: (op.Diagonal(torch.rand(64, 64) < 0.4), GREY),
    "colour": lambda: (op.Weighting(torch.rand(3, 64, 64) < 0.3, (3, 64, 64)), COLOUR),
    "a user's": lambda: (
        op.MatrixFree(
            lambda x: torch.nn.functional.avg_pool2d(x[..., None, :, :], 2)[..., 0, :, :],
            in_shape=(64, 64),
            out_shape=(32, 32),
        ),
        GREY,
    ),
}
OTHERS = {
    "copy": lambda: (op.Diagonal(torch.tensor(2.0)), GREY),
    "blur": lambda: (op.Convolution(KERNEL, (64, 64), boundary="valid"), GREY),
    "rays": lambda: (op.Radon(torch.arange(0.0, 180, 9), 64), GREY),
}
NETWORKS = [ta.nn.ImageRecovery, ta.nn.ImageRecovery.pretrained]


def smoother(image):
    """As smooth as a picture of the usual size."""
    return op.Convolution(KERNEL, (64, 64))(image)


def psnr(estimate, image):
    return float(-10 * (estimate.detach() - image).abs().square().mean().log10())


def least_norm(A, y):
    return ta.functions.LeastSquares(A, y).prox(torch.zeros_like(A.adjoint(y)), 1e3)


@pytest.mark.parametrize("name", CASES)
def test_untrained_it_beats_the_plain_inverse_and_fits_the_measurements(name):
    A, image = CASES[name]()
    y = A(image)
    with torch.no_grad():
        estimate = ta.nn.ImageRecovery(A)(y)
    assert (estimate.shape, estimate.dtype) == (image.shape, image.dtype)
    assert psnr(estimate, image) > psnr(least_norm(A, y), image) + 1.5
    assert (A(estimate) - y).norm() < 0.01 * y.norm()


def test_it_expects_the_noise_that_it_is_told_of_or_estimates():
    A = op.Convolution(KERNEL, (64, 64))
    y = A(GREY) + 0.1 * A(GREY).std() * torch.randn(64, 64)
    told, denied, untold = (
        psnr(ta.nn.ImageRecovery(A, snr=snr)(y), GREY) for snr in (20, math.inf, None)
    )
    assert told > max(psnr(y, GREY) + 1.5, denied + 3)
    assert untold > told - 0.3
    net = ta.nn.ImageRecovery(A, 2)
    close(net(y, noise=net.estimate_noise(y)), net(y), 1e-5)


@pytest.mark.parametrize("name", [*CASES, "copy", "blur", "rays"])
def test_the_noise_of_each_image_is_estimated(name):
    A, image = (CASES | OTHERS)[name]()
    image = smoother(image)
    clean, sizes = A(image), float(A.norm().max()) * torch.tensor([0.1, 0.25])
    noise = torch.randn(2, *clean.shape, dtype=clean.dtype)
    y = clean + sizes.view(2, *[1] * clean.ndim) * noise
    close(ta.nn.ImageRecovery(A, 1).estimate_noise(y) / sizes, torch.ones(2), 0.25)


@pytest.mark.parametrize("name", ["real Fourier", "coils", "blur"])
def test_no_noise_is_found_where_redundant_measurements_show_none(name):
    A, image = (CASES | OTHERS)[name]()
    assert ta.nn.ImageRecovery(A, 1).estimate_noise(A(smoother(image))) < 0.004


def test_a_clipped_fifth_of_the_picture_does_not_hide_the_noise():
    y = torch.tensor(skimage.data.camera()[::2, ::2] / 255).float() + 0.05 * torch.randn(256, 256)
    y[:48] = 1
    assert ta.nn.ImageRecovery(1.0, 1).estimate_noise(y) == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("make", NETWORKS)
def test_an_image_does_not_depend_on_the_gain_or_noise_of_its_neighbour(make):
    kernels = torch.stack([KERNEL, 7 * KERNEL.square()])
    both = op.Convolution(kernels, (64, 64), boundary="valid")
    y = both(GREY) + torch.tensor([0.003, 0.03])[:, None, None] * torch.randn(2, 60, 60)
    for x, kernel, own in zip(make(both)(y), kernels, y, strict=True):
        close(x, make(op.Convolution(kernel, (64, 64), boundary="valid"))(own), 2e-3)


def test_a_kernel_is_never_stale_and_has_its_true_gradient():
    start, image = KERNEL[1:4, 1:4].double(), GREY[20:40, 20:40].double()
    y = op.Convolution(start, (20, 20))(image) + 0.01 * torch.randn(20, 20)
    kernel, direction = torch.nn.Parameter(4 * start), torch.randn(3, 3).double()
    net = ta.nn.ImageRecovery(op.Convolution(kernel, (20, 20)), 3).double()

    def loss(value):
        kernel.data.copy_(value)
        return (net(y) - image).square().sum()

    loss(4 * start)
    loss(start).backward()
    close(net(y), net(y, op.Convolution(start, (20, 20))), 1e-9)
    slope = (loss(start + 1e-7 * direction) - loss(start - 1e-7 * direction)) / 2e-7
    assert float((kernel.grad * direction).sum()) == pytest.approx(float(slope.detach()), rel=1e-3)


@pytest.mark.parametrize("make", NETWORKS)
@pytest.mark.parametrize("hole", [np.s_[30:94, 60:124], np.s_[-40:, -40:]])
def test_a_large_hole_takes_the_level_around_it(make, hole):
    image, mask = (
        torch.where(torch.arange(160) < 24, 0.2, 0.7).expand(128, 160),
        torch.ones(128, 160),
    )
    mask[hole] = 0
    close(make(op.Diagonal(mask))(mask * image), image, 0.04)


@pytest.mark.parametrize("make", NETWORKS)
@pytest.mark.parametrize("name", ["pixels", "blocks", "real Fourier", "blur"])
def test_a_pedestal_changes_nothing(make, name):
    A, image = (CASES | OTHERS)[name]()
    net, noise = make(A), 0.01 * torch.randn_like(A(image))
    plain, raised = (psnr(net(A(image + c) + noise) - c, image) for c in (0, 100))
    assert raised == pytest.approx(plain, abs=0.1)


@pytest.mark.parametrize("name", ["Fourier", "differences"])
def test_a_level_that_the_operator_cannot_see_stays_small(name):
    mask = torch.rand(64, 64) < 0.5
    mask[0, 0] = False
    A = op.MaskedFourier(mask, real=True) if name == "Fourier" else op.FiniteDifference((64, 64))
    assert ta.nn.ImageRecovery(A, 3)(A(GREY)).mean().abs() < 0.05


def test_the_shipped_prior_is_sane_at_any_noise_that_it_is_told():
    net = ta.nn.ImageRecovery.pretrained(1.0)
    close(net(GREY, noise=0), GREY, 1e-6)
    close(net(GREY, noise=1000), GREY, 0.8)


@pytest.mark.parametrize("name", ["pixels", "coils", "colour"])
def test_what_is_not_measured_may_be_nan(name):
    A, image = CASES[name]()
    net, y = ta.nn.ImageRecovery(A, 2), A(image)
    spoilt = torch.where(A(torch.rand_like(image) + 1) == 0, torch.nan, y)
    assert spoilt.isnan().any()
    close(net(spoilt), net(y), 0)


@pytest.mark.parametrize("name", [*CASES, "copy", "blur", "rays"])
def test_the_shipped_prior_beats_the_untrained_one(name):
    A, image = (CASES | OTHERS)[name]()
    y = A(image)
    y = y + 0.04 * float(A.norm().max()) * torch.randn_like(y)
    with torch.no_grad():
        shipped, untrained = (psnr(make(A)(y), image) for make in NETWORKS[::-1])
    assert shipped > untrained + 0.3


def test_the_shipped_prior_denoises_colours_and_phases_together():
    net = ta.nn.ImageRecovery.pretrained(1.0)
    y = COLOUR + 0.1 * torch.randn_like(COLOUR)
    assert psnr(net(y, colour=True), COLOUR) > psnr(net(y), COLOUR) + 1.5
    y = COMPLEX + 0.1 * torch.randn_like(COMPLEX)
    assert psnr(net(y), COMPLEX) > psnr(torch.complex(net(y.real), net(y.imag)), COMPLEX) + 0.5
    close(net(1j * y), 1j * net(y), 1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (7, 9), (0, 8, 8), (2, 1, 33, 18)])
def test_the_shipped_prior_takes_any_size(shape):
    y = torch.full(shape, 0.3, dtype=torch.float64)
    close(ta.nn.ImageRecovery.pretrained(1.0)(y), y, 1e-6)


def test_the_shipped_prior_is_small_draws_no_random_number_and_is_stored(tmp_path):
    assert (Path(ta.nn.__file__).parent / "images/pretrained.pt").stat().st_size < 2e6
    A, image = CASES["coils"]()
    before, net = torch.get_rng_state(), ta.nn.ImageRecovery.pretrained(A)
    assert torch.get_rng_state().equal(before)
    ta.save(net, tmp_path / "model.pt")
    close(ta.load(tmp_path / "model.pt")(A(image)), net(A(image)), 0)


def test_channels_help_each_other():
    A, image = CASES["colour"]()
    apart = [
        ta.nn.ImageRecovery(op.Diagonal(m))(m * x) for m, x in zip(A.weights, image, strict=True)
    ]
    assert psnr(ta.nn.ImageRecovery(A)(A(image)), image) > psnr(torch.stack(apart), image) + 1


@pytest.mark.parametrize("factor", [1e-20, 255, 1e20])
def test_neither_the_scale_of_the_image_nor_that_of_the_operator_matters(factor):
    A = op.Convolution(KERNEL, (64, 64))
    net, y = ta.nn.ImageRecovery(A, 3, snr=30), A(GREY)
    close(net(factor * y) / factor, net(y), 1e-3)
    close(net(50 * y, op.Convolution(50 * KERNEL, (64, 64))), net(y), 1e-3)


def test_any_size_that_the_operator_allows():
    matrix = block_matrix()
    for make, sizes in [
        (lambda shape: op.Convolution(KERNEL, shape), [(5, 6), (37, 64)]),
        (lambda shape: op.Blockwise(matrix, shape), [(8, 8), (16, 56)]),
    ]:
        net = ta.nn.ImageRecovery(make((32, 32)), 2)
        for height, width in sizes:
            A = make((height, width))
            y = A(torch.stack([GREY, GREY.T])[:, :height, :width])
            close(net(y), net.with_operator(A)(y), 1e-3)
            close(net(y)[1], net(y[1]), 1e-3)
            assert net(y[:0]).shape == (0, height, width)


@pytest.mark.parametrize("name", ["real Fourier", "coils", "blocks", "colour"])
def test_a_trained_prior_is_stored_and_serves_another_operator(name, tmp_path):
    A, image = CASES[name]()
    net = ta.nn.ImageRecovery(op.Convolution(KERNEL, (8, 8)), 2)
    with torch.no_grad():
        for p in net.parameters():
            p += 0.05 * torch.randn_like(p)
    ta.save(net.with_operator(A), tmp_path / "model.pt")
    close(ta.load(tmp_path / "model.pt")(A(image)), net(A(image), A), 0)


def test_checkpointing_gives_the_same_gradients_from_far_less_memory():
    A, image = CASES["real Fourier"]()
    kept, gradients = [], []
    for checkpoint in (False, True):
        torch.manual_seed(0)
        net, sizes = ta.nn.ImageRecovery(A, 8, checkpoint=checkpoint), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, sizes=sizes: sizes.append(t.nbytes) or t, lambda t: t
        ):
            loss = (net(A(image)) - image).square().sum()
        loss.backward()
        kept.append(sum(sizes))
        gradients.append(torch.cat([p.grad.flatten() for p in net.prior.parameters()]))
    close(gradients[1], gradients[0], 1e-5)
    assert kept[1] < kept[0] / 4


@pytest.mark.parametrize("name", ["real Fourier", "coils"])
def test_a_black_image_comes_back_with_finite_gradients(name):
    A, image = CASES[name]()
    net = ta.nn.ImageRecovery(A, 2)
    estimate = net(A(torch.stack([0 * image, image])))
    estimate.abs().square().sum().backward()
    assert not estimate[0].any()
    assert all(p.grad.isfinite().all() for p in net.parameters() if p.grad is not None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.nn.ImageRecovery(torch.randn(4, 16)), "Blockwise"),
        (lambda: ta.nn.ImageRecovery(op.MaskedFourier(torch.zeros(8, 8))), "not zero"),
        (lambda: ta.nn.ImageRecovery(1.0, snr=float("nan")), "snr must be finite"),
        (lambda: ta.nn.ImageRecovery(1.0, denoiser="bm3d"), "denoiser must be"),
        (lambda: ta.nn.ImageRecovery(1.0)(GREY, noise=-1), "noise must be nonnegative"),
        (lambda: ta.nn.ImageRecovery(1.0)(GREY, noise=[0.1, 0.2]), "one for each image"),
        (lambda: ta.nn.ImageRecovery(1.0)(GREY, colour=True), "a dimension before"),
        (lambda: ta.nn.ImageRecovery(op.MaskedFourier(torch.ones(8, 8)))(GREY), r"\(8, 8\)"),
        (lambda: ta.nn.ImageRecovery(op.Diagonal(torch.ones(8, 8)))(GREY), r"\(8, 8\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
