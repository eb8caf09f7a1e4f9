"""An unrolled network for images. Its iteration uses the public interface alone."""

import copy
import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from .._support.errors import whole_number
from .._support.tensors import spread
from ..core.problem import Problem
from ..core.state import State, multiplier_of
from ..functions import Denoiser, Function, LeastSquares, Zero
from ..operators import DCT, FiniteDifference, Identity, Operator
from ..solver.unrolled import Unrolled
from ..steps import ADMM, SymmetricADMM
from .data_fit import fit_for
from .holder import Holder
from .patch_prior import PatchPrior

_FIRST_THRESHOLD, _LAST_THRESHOLD = 0.6, 0.06
"""For an image whose root mean square is 2, as are all sizes here."""
_LEAST_PENALTY = 1e-3
"""Without noise the x-step is all but a projection. Less would magnify float32's rounding."""
_SMOOTHING, _SMOOTHING_ITERATIONS = 3.0, 10
_LARGE = 2**28
"""Pixels × depth × width, which come to about 1.5 GB of activations."""


class ImageRecovery(Holder):
    """Recovers images x from measurements y = Ax + noise. Train it with `torchadmm fit`.

    It starts from the smoothest image that fits y. Each layer is then one iteration of
    `SymmetricADMM` on least squares plus a learned prior, and a last x-step fits y once more.
    Untrained, the prior shrinks the cosine coefficients of overlapping patches, so the network is
    useful as it is. The output scales with the input. There is no convergence guarantee.

    Args:
        operator: A, from images of shape (H, W) or (channels, H, W). Channels are denoised
            together. `Convolution`, `Blockwise` and a number, which denoises, take images of any
            size. The images are complex if y is, unless the operator takes real input.
        depth: The number of layers.
        snr: The signal-to-noise ratio of y in dB that the untrained network expects, if any.
        width: The hidden channels of the prior.
        checkpoint: Compute the prior again in the backward pass, in place of keeping its
            activations. By default, if they would take more than about 1.5 GB.

    Shape:
        (..., *operator.out_shape) to (..., *operator.in_shape).

    Example:
        >>> image = torch.linspace(0, 1, 32).expand(32, 32)
        >>> A = ta.operators.Diagonal(torch.rand(32, 32) < 0.3)
        >>> bool((ta.nn.ImageRecovery(A)(A(image)) - image).abs().mean() < 0.01)
        True
    """

    operator: Operator
    step: Any

    def __init__(
        self,
        operator: Any,
        depth: int = 16,
        *,
        snr: float | None = None,
        width: int = 32,
        checkpoint: bool | None = None,
    ) -> None:
        super().__init__()
        if snr is not None and not math.isfinite(snr):
            raise ValueError(f"snr must be finite, or None for no noise; got {snr}")
        self.depth, self.width = whole_number(depth, "depth"), whole_number(width, "width")
        self.snr, self.checkpoint = snr, checkpoint
        self._hold("operator", _on_images(operator))
        self._measure_operator()
        self.register_load_state_dict_post_hook(ImageRecovery._measure_operator)

        noise = 0.0 if snr is None else 1.2 * 10 ** (-snr / 20)
        last = max(_LAST_THRESHOLD, noise)
        levels = [
            last * (1 + _FIRST_THRESHOLD / last) ** (1 - (k + 1) / depth) for k in range(depth)
        ]
        # The penalty is the noise's variance over the variance that the prior is to remove.
        betas = [_LEAST_PENALTY + 1.5 * (noise / level) ** 2 for level in levels]
        steps = [SymmetricADMM(beta, 0.9, 0.9, learn=True, strict=False) for beta in betas]
        self._first_beta = betas[0]
        self.smoothing = Unrolled(SymmetricADMM(betas[0], 0.7), _SMOOTHING_ITERATIONS, tied=True)
        self.step = Unrolled(
            [*steps, ADMM(10 * betas[-1] - 9 * _LEAST_PENALTY, learn="beta")], depth + 1
        )
        self.carry = nn.Parameter(torch.tensor([1.0] * (depth - 1) + [0.0]))
        self.prior = PatchPrior(torch.tensor(levels), width)

    def forward(self, y: Any, operator: Any = None) -> Tensor:
        """The images.

        Args:
            y: The measurements.
            operator: Another one to use in this call, such as a new mask.
        """
        given = LeastSquares(1.0, y).target
        A = self.operator if operator is None else _on_images(operator)
        gain = self._gain if operator is None else _gain_of(A)
        inexact = given.is_floating_point() or given.is_complex()
        y = given.to(
            torch.promote_types(given.dtype if inexact else self.carry.dtype, torch.float32)
        )
        y = y.to(self.carry.device) if y.device.type == "cpu" else y
        A = A.for_output(tuple(y.shape))
        shape, wanted = _shapes(A, y)
        ndim, rows = len(shape), len(wanted)

        # Twice, since the image's size is known only from a first estimate.
        peak = y.detach().abs().amax(tuple(range(-rows, 0))) / gain
        y = y * spread(_reciprocal(peak), rows)
        start = A.adjoint(y) / gain**2
        data_fit = fit_for(A, start)
        # With x − z weighted by ‖A‖, the penalties need not depend on it.
        equal = [Identity(gain, shape), -gain]
        weight = gain * math.sqrt(_SMOOTHING * self._first_beta)
        roughness = LeastSquares(weight * FiniteDifference(shape[-2:]), peak.new_zeros(()))
        start = self.smoothing(Problem([data_fit(A, y), roughness], equal), State((start, start))).x
        size = torch.linalg.vector_norm(start, dim=tuple(range(-ndim, 0)))
        size = size / (2 * math.sqrt(math.prod(shape)))
        y, start = (t * spread(_reciprocal(size), n) for t, n in ((y, rows), (start, ndim)))

        fit = data_fit(A, y)
        priors: list[Function] = [
            Denoiser(functools.partial(self._denoised, k, ndim), shape) for k in range(self.depth)
        ]
        problems = [Problem([fit, prior], equal) for prior in [*priors, Zero()]]
        x = self.step(problems, State((start, start)), between=self._hand_on).x
        x = x * spread(peak * size, ndim)
        return x.to(given.dtype) if given.is_floating_point() and not x.is_complex() else x

    def with_operator(self, operator: Any) -> "ImageRecovery":
        """A copy that has learned the same, for another operator."""
        other = ImageRecovery(
            operator, self.depth, snr=self.snr, width=self.width, checkpoint=self.checkpoint
        ).to(self.carry.device)
        other.step, other.carry, other.prior = copy.deepcopy((self.step, self.carry, self.prior))
        return other

    def _measure_operator(self, *_: Any) -> None:
        self._gain = _gain_of(self.operator)

    def _denoised(self, k: int, ndim: int, v: Tensor) -> Tensor:
        # Channels that look alike become one bright one, and faint differences.
        colours = DCT(v.shape[-3]) if ndim == 3 else None
        v = v if colours is None else colours.apply(v.movedim(-3, -1)).movedim(-1, -3)
        large = not torch.compiler.is_compiling() and v.numel() * self.depth * self.width > _LARGE
        if torch.is_grad_enabled() and (large if self.checkpoint is None else self.checkpoint):
            v = recomputed(self.prior, v, k, use_reentrant=False)
        else:
            v = self.prior(v, k)
        return v if colours is None else colours.adjoint(v.movedim(-3, -1)).movedim(-1, -3)

    def _hand_on(self, k: int, state: State, updates: Any) -> State:
        """A learned share of λ/β goes on to the next layer."""
        share = self.carry[k] * self.step[k + 1].beta / self.step[k].beta
        multiplier = multiplier_of(state)
        return dataclasses.replace(state, multiplier=share.to(multiplier.real.dtype) * multiplier)


def _on_images(operator: Any) -> Operator:
    A = LeastSquares(operator, 0.0).A
    if A.in_shape is not None and len(A.in_shape) not in (2, 3):
        raise ValueError(
            f"operator must take images of shape (H, W) or (channels, H, W), but {A!r} takes "
            f"{A.in_shape}. For a matrix on an image or its blocks, use ta.operators.Blockwise."
        )
    return A


def _shapes(A: Operator, y: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those of one image and of its measurements."""
    wanted, values = A.out_shape or getattr(A, "shape", None), A.as_diagonal()
    if not wanted and isinstance(values, Tensor) and min(values.shape[-2:], default=1) > 1:
        wanted = tuple(values.shape[-2:])
    if y.ndim < len(A.out_shape or (1, 1)) or (wanted and y.shape[-len(wanted) :] != wanted):
        raise ValueError(
            f"y must end in shape {wanted or '(H, W)'} for {A!r}; got {tuple(y.shape)}"
        )
    wanted = wanted if wanted and len(wanted) > 1 else tuple(y.shape[-2:])
    return A.in_shape or wanted, A.out_shape or wanted


@torch.no_grad()
def _gain_of(A: Operator) -> float:
    """‖A‖, or the largest in a batch of operators."""
    gain = float(torch.as_tensor(A.norm()).max())
    if not 0 < gain < math.inf:
        raise ValueError(f"operator must be finite and not zero; its norm is {gain}")
    return gain


def _reciprocal(x: Tensor) -> Tensor:
    return 1 / torch.where(x > torch.finfo(x.dtype).tiny, x, 1)
