"""An unrolled network for images."""

import copy
import dataclasses
import functools
import math
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from .._support.archives import read_tensors
from .._support.conversion import as_data
from .._support.errors import one_of, whole_number
from .._support.parts import precision_of
from .._support.rounding import full_precision
from .._support.tensors import Scalar, Shape, scattered, shape_of, spread, squared
from .._support.tracing import readable
from ..core.problem import Problem
from ..core.state import State, multiplier_of
from ..functions import Denoiser, Function, Zero
from ..functions.base import Scaled
from ..operators import DCT, Identity, Operator
from ..operators.base import as_operator
from ..steps import ADMM, SymmetricADMM
from ..unrolling.unrolled import Unrolled
from .holder import Holder
from .images.capture import Capture, FirstEstimate
from .images.grids import blurred
from .images.patch_prior import PatchPrior
from .images.schedule import Plan, Schedule
from .images.unet_prior import UNetPrior

_PRIORS = {"patches": PatchPrior, "unet": UNetPrior}
_LARGE = 2**28
"""Pixels × depth × width, which come to about 1.5 GB of activations."""
_PHASE_CELL = 4
_NOISE_RANGE = (0.02, 1.5)
"""As a share of the noisy image's contrast. Training hardly goes below it, so the prior fades out
there. Above it, the noise would be more than all that the image holds."""


class ImageRecovery(Holder):
    """Recovers images x from measurements y = Ax + noise.

    `ImageRecovery.pretrained(A)` is ready to use. `ImageRecovery(A)` is a small network that
    `torchadmm fit` trains in minutes; untrained, it shrinks the cosine coefficients of patches.

    It starts from a smooth image that fits y, and estimates the noise. Each layer is then one
    iteration of `SymmetricADMM` on least squares plus a learned prior, and a last x-step fits y
    once more. The output scales with the input. There is no convergence guarantee.

    Args:
        operator: A, from images of shape (H, W) or (channels, H, W). Channels are denoised
            together. `Convolution`, `Blockwise` and a number, which denoises, take images of any
            size. The images are complex if y is, unless the operator takes real input.
        depth: The number of layers.
        snr: The signal-to-noise ratio of y in dB, against the standard deviation of the measured
            values; `math.inf` for no noise. By default the noise is estimated for each image.
        width: The hidden channels of the prior.
        checkpoint: Compute the prior again in the backward pass, in place of keeping its
            activations. By default, if they would take more than about 1.5 GB.
        denoiser: The kind of prior: "patches", or "unet", which is of no use before training.

    Shape:
        (..., *operator.out_shape) to (..., *operator.in_shape). An entry of y that the operator
        does not measure, as outside a mask, may hold anything.

    Example:
        >>> image = torch.linspace(0, 1, 32).expand(32, 32)
        >>> A = ta.operators.Diagonal(torch.rand(32, 32) < 0.3)
        >>> bool((ta.nn.ImageRecovery(A)(A(image)) - image).abs().mean() < 0.01)
        True
    """

    operator: Operator
    step: Any
    prior: Any
    schedule: nn.Module

    def __init__(
        self,
        operator: Any,
        depth: int = 16,
        *,
        snr: float | None = None,
        width: int = 32,
        checkpoint: bool | None = None,
        denoiser: str = "patches",
    ) -> None:
        super().__init__()
        if snr is not None and not snr > -math.inf:
            raise ValueError(f"snr must be finite, math.inf for no noise, or None; got {snr}")
        self.depth, self.width = whole_number(depth, "depth"), whole_number(width, "width")
        self.snr, self.checkpoint = snr, checkpoint
        self.denoiser = one_of(denoiser, "denoiser", *_PRIORS)
        self._hold("operator", _on_images(operator))
        _check_operator(self.operator)

        steps = [SymmetricADMM(1.0, 0.9, 0.9, learn=True, strict=False) for _ in range(depth)]
        self.step = Unrolled([*steps, ADMM(1.0, learn="beta")], depth + 1)
        self.carry = nn.Parameter(torch.tensor([1.0] * (depth - 1) + [0.0]))
        self.prior = _PRIORS[denoiser](depth, width)
        self.schedule = Schedule(depth, self.prior.least_share)

    @classmethod
    def pretrained(cls, operator: Any, *, snr: float | None = None) -> Self:
        """With the prior that ships in the package: for any operator and any noise.

        It serves grey, colour and complex images. The arguments are the constructor's.

        Example:
            >>> image = torch.linspace(0, 1, 32).expand(32, 32)
            >>> noisy = image + 0.1 * torch.randn(32, 32)
            >>> bool((ta.nn.ImageRecovery.pretrained(1.0)(noisy) - image).std() < 0.03)
            True
        """
        with (resources.files(__package__) / "images" / "pretrained.pt").open("rb") as file:
            stored = read_tensors(file)
        sizes = {key: stored["module"]["arguments"][key] for key in ("depth", "width", "denoiser")}
        with torch.random.fork_rng(devices=[]):
            network = cls(operator, snr=snr, **sizes)
        network.load_state_dict(network.state_dict() | stored["state"])
        return network

    def forward(
        self, y: Any, operator: Any = None, *, noise: Any = None, colour: bool = False
    ) -> Tensor:
        """The images.

        Args:
            y: The measurements.
            operator: Another one to use in this call, such as a new mask.
            noise: The standard deviation of one measured value, as a number or one for each
                image, in place of `snr` or the estimate.
            colour: The dimension of y before the operator's own holds the channels of one image.
        """
        given = as_data(y, "target")
        with full_precision():
            A, shape, rows, y = self._aligned(given, operator, colour)
            x = self._recovered(Capture(A, shape, rows, y), noise) if y.numel() else A.adjoint(y)
        return x.to(given.dtype) if given.is_floating_point() and not x.is_complex() else x

    def estimate_noise(self, y: Any, operator: Any = None, *, colour: bool = False) -> Tensor:
        """For each image, the standard deviation of white noise in one measured value."""
        with full_precision():
            A, shape, rows, y = self._aligned(as_data(y, "target"), operator, colour)
            if not y.numel():
                return y.real.new_zeros(y.shape[:-rows])
            capture = Capture(A, shape, rows, y)
            return FirstEstimate(capture).noise() * capture.scale

    def with_operator(self, operator: Any) -> "ImageRecovery":
        """A copy that has learned the same, for another operator."""
        arguments = self._constructor_arguments() | {"operator": operator}
        other = ImageRecovery(**arguments).to(self.carry.device)
        learned = copy.deepcopy((self.step, self.carry, self.prior, self.schedule))
        other.step, other.carry, other.prior, other.schedule = learned
        return other

    def _aligned(
        self, y: Tensor, operator: Any, colour: bool
    ) -> tuple[Operator, Shape, int, Tensor]:
        """The operator at y's size, the shape of an image, the dimensions of its y, and y."""
        A = self.operator if operator is None else _on_images(operator)
        inexact = y.is_floating_point() or y.is_complex()
        y = y.to(torch.promote_types(y.dtype if inexact else self.carry.dtype, torch.float32))
        y = y.to(self.carry.device) if y.device.type == "cpu" else y
        A = A.for_output(tuple(y.shape))
        shape, wanted = _shapes(A, y)
        if colour and len(shape) == 2:
            if y.ndim == len(wanted):
                raise ValueError(f"with colour=True, y needs a dimension before {wanted}")
            wanted = tuple(y.shape[-len(wanted) - 1 :])
            shape = (wanted[0], *shape)
        return A, shape, len(wanted), y

    def _recovered(self, capture: Capture, noise: Any) -> Tensor:
        ndim = capture.sensor.ndim
        if self.denoiser == "unet" and capture.is_copy:
            # The whole problem is then one prox of the prior.
            first = FirstEstimate(capture)
            noise = spread(first.relative_noise(self.snr, noise), ndim)
            start, unit, level = first.start, first.contrast, first.level
            threshold = noise.clamp(*_NOISE_RANGE)
            x = self._denoised(self.depth, ndim, threshold, _phase(start), start)
            x = start + (noise / threshold).square().clamp(max=1) * (x - start)
        else:
            plan = self.schedule(capture, self.snr, noise)
            x, unit, level = self._layers(plan, capture.sensor.shape), plan.unit, plan.level
        return (x * spread(unit, ndim) + level) * spread(capture.scale, ndim)

    def _layers(self, plan: Plan, shape: Shape) -> Tensor:
        phase = _phase(plan.start) if self.denoiser == "unet" else None
        priors: list[Function] = [
            Denoiser(functools.partial(self._denoised, k, len(shape), threshold, phase), shape)
            for k, threshold in enumerate(plan.thresholds)
        ]
        equal = [Identity(1.0, shape), -1.0]
        problems = [
            Problem([Scaled(plan.fit, weight), prior], equal)
            for weight, prior in zip(plan.weights, [*priors, Zero()], strict=True)
        ]
        x: Tensor = self.step(problems, State((plan.start,) * 2), between=self._carry_multiplier).x
        return x

    def _denoised(
        self, k: int, ndim: int, threshold: Scalar, phase: Tensor | None, v: Tensor
    ) -> Tensor:
        # A DCT across the channels separates luminance from chrominance.
        colours = DCT(v.shape[-3]) if ndim == 3 and phase is None else None
        unit = threshold if phase is None else threshold * phase
        v = v / unit
        v = v if colours is None else colours.apply(v.movedim(-3, -1)).movedim(-1, -3)
        arguments = (v, k, ndim == 3 and v.shape[-3] == 3)
        large = not torch.compiler.is_compiling() and v.numel() * self.depth * self.width > _LARGE
        if torch.is_grad_enabled() and (large if self.checkpoint is None else self.checkpoint):
            v = recomputed(self.prior, *arguments, use_reentrant=False)
        else:
            v = self.prior(*arguments)
        return unit * (v if colours is None else colours.adjoint(v.movedim(-3, -1)).movedim(-1, -3))

    def _carry_multiplier(self, k: int, state: State, updates: Any) -> State:
        """Pass a learned share of the scaled multiplier λ/β to the next layer."""
        share = self.carry[k] * self.step[k + 1].beta / self.step[k].beta
        multiplier = multiplier_of(state)
        return dataclasses.replace(state, multiplier=share.to(multiplier.real.dtype) * multiplier)


def _phase(x: Tensor) -> Tensor | None:
    """The smooth phase of a complex image. Divided by it, an MRI image is nearly real."""
    if not x.is_complex():
        return None
    mean = blurred(blurred(x, _PHASE_CELL), _PHASE_CELL) + 1e-9
    return mean / squared(mean).sqrt()


def _on_images(operator: Any) -> Operator:
    A = as_operator(operator, "A")
    if A.in_shape is not None and len(A.in_shape) not in (2, 3):
        raise ValueError(
            f"operator must take images of shape (H, W) or (channels, H, W), but {A!r} takes "
            f"{A.in_shape}. For a matrix on an image or its blocks, use ta.operators.Blockwise."
        )
    return A


def _shapes(A: Operator, y: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of one image and of its measurements."""
    wanted, mask = A.out_shape or getattr(A, "shape", None), shape_of(A.as_diagonal())[-2:]
    if not wanted and min(mask, default=1) > 1:
        wanted = mask
    if y.ndim < len(A.out_shape or (1, 1)) or (wanted and y.shape[-len(wanted) :] != wanted):
        raise ValueError(
            f"y must end in shape {wanted or '(H, W)'} for {A!r}; got {tuple(y.shape)}"
        )
    wanted = wanted if wanted and len(wanted) > 1 else tuple(map(int, y.shape[-2:]))
    return A.in_shape or wanted, A.out_shape or wanted


@torch.no_grad()
def _check_operator(A: Operator) -> None:
    """Test it with one product; estimating its norm could take a hundred."""
    dtype, device = precision_of(A)
    image = A.apply(scattered(A.in_shape or (1, 1), dtype, device) + 1)
    if readable(image) and not (image.isfinite().all() and image.any()):
        raise ValueError("operator must be finite and not zero")
