"""Losses and an entropy, entry by entry. Compose them with the model: `Logistic(labels) @ A`."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support.conversion import as_data, as_tensor, as_weight
from .._support.parts import Data, Weight
from .._support.precision import cast, epsilon
from .._support.tensors import Map, Scalar, tensor_like
from .._support.tracing import readable
from .base import Function

_LEVEL = Weight(at_most=1.0)


def _as_labels(labels: Any) -> Tensor:
    tensor = as_tensor(labels, "labels")
    if tensor.is_complex() or (readable(tensor) and ((tensor < 0) | (tensor > 1)).any()):
        raise ValueError("labels must lie in [0, 1]; for labels −1 and 1, give (labels + 1) / 2")
    return tensor


class Logistic(Function, declares={"labels": Data()}):
    """f(z) = Σ log(1 + eᶻ) − labels · z: torch's binary cross-entropy with logits z, summed.

    Args:
        labels: 0 or 1, or probabilities; they broadcast against the variable.
    """

    separable = real_input = _has_entry_values = _is_smooth = True
    weak_convexity = 0.0

    def __init__(self, labels: Any) -> None:
        self.labels = _as_labels(labels)

    def _values(self, x: Tensor) -> Tensor:
        zero = torch.zeros_like(x)
        return self.labels * torch.logaddexp(zero, -x) + (1 - self.labels) * torch.logaddexp(
            zero, x
        )

    def gradient(self, x: Tensor) -> Tensor:
        return (1 - self.labels) * x.sigmoid() - self.labels * (-x).sigmoid()

    def _gradient_terms(self, example: Tensor) -> Map:
        return lambda x: (1 - self.labels) * x.sigmoid() + self.labels * (-x).sigmoid()

    def prox_map(self, t: Scalar) -> Map:
        def near(v: Tensor) -> Tensor:
            # z + t·sigmoid(z) = u. By symmetry the root may be taken to be negative, where the
            # left side is convex, so that Newton's method falls to it without overshooting.
            length = tensor_like(t, v)
            positive = v + length * (self.labels - 0.5) > 0
            sign = 1 - 2 * positive.to(v.dtype)
            u = sign * v + length * torch.where(positive, 1 - self.labels, self.labels)
            with torch.no_grad():
                # Two upper bounds of the root; the second is close where t is large.
                far = 2 * (u.abs() + length.log().abs() + 1) / length
                z = torch.minimum(u, far.log()).clamp(max=0)
            for _ in range(12 if epsilon(v) < 1e-10 else 9):
                p = z.sigmoid()
                z = z - (z + length * p - u) / (1 + length * p * (1 - p))
            return sign * z

        return near


class Poisson(Function, declares={"counts": Data()}):
    """f(z) = Σ z − counts − counts · log(z / counts), on z ≥ 0.

    That is the negative log-likelihood of the rates z, less its least value.

    Args:
        counts: Nonnegative; they broadcast against the variable.
    """

    separable = real_input = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, counts: Any) -> None:
        self.counts = as_tensor(counts, "counts")
        as_weight(self.counts, "counts")

    def _values(self, x: Tensor) -> Tensor:
        counts = self.counts
        share = torch.where(counts > 0, x, 1) / torch.where(counts > 0, counts, 1)
        return torch.where(x < 0, math.inf, x - counts - counts * share.log())

    def prox_map(self, t: Scalar) -> Map:
        def near(v: Tensor) -> Tensor:
            # The positive root of z² − (v − t)z − t·counts, in the form that does not cancel.
            half, product = (v - t) / 2, t * self.counts
            square = half.square() + product
            root = torch.where(square > 0, square, 1).sqrt() * (square > 0)
            below = product / torch.where(half < 0, root - half, 1)
            return torch.where(half < 0, below, half + root)

        return near


class Hinge(Function, declares={"labels": Data()}):
    """f(z) = Σ max(0, 1 − z) where the label is 1, and max(0, 1 + z) where it is 0.

    Args:
        labels: 0 or 1, or probabilities, which mix the two; they broadcast against the variable.
    """

    separable = real_input = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, labels: Any) -> None:
        self.labels = _as_labels(labels)

    def _values(self, x: Tensor) -> Tensor:
        return self.labels * (1 - x).relu() + (1 - self.labels) * (1 + x).relu()

    def prox_map(self, t: Scalar) -> Map:
        up, down, net = t * self.labels, t * (1 - self.labels), t * (2 * self.labels - 1)

        def near(v: Tensor) -> Tensor:
            low, high, between = v + up, v - down, (v + net).clamp(-1, 1)
            return torch.where(low <= -1, low, torch.where(high >= 1, high, between))

        return near


class Quantile(Function, declares={"q": _LEVEL, "target": Data()}):
    """The pinball loss Σ max(qz, (q − 1)z) of z = x, or of the residual z = target − x.

    So `Quantile(q, y) @ A` is least where Ax is the q-quantile of y.

    Args:
        q: In [0, 1]: a number, or a tensor that broadcasts against the variable.
        target: If given, it broadcasts likewise.
    """

    separable = real_input = _has_entry_values = True
    weak_convexity = 0.0

    def __init__(self, q: Any = 0.5, target: Any = None) -> None:
        self.q = _LEVEL.checked(q, "q")
        self.target = None if target is None else as_data(target, "target")
        if self.target is not None and self.target.is_complex():
            raise ValueError(f"target must be real; got {self.target.dtype}")

    def _values(self, x: Tensor) -> Tensor:
        z = x if self.target is None else self.target - x
        return self.q * z.relu() + (1 - self.q) * (-z).relu()

    def prox_map(self, t: Scalar) -> Map:
        kink: Scalar
        kink, down, up = 0.0, t * self.q, t * (1 - self.q)
        if self.target is not None:
            kink, down, up = self.target, up, down

        def near(v: Tensor) -> Tensor:
            high, low = v - down, v + up
            return torch.where(high > kink, high, torch.where(low >= kink, kink, low))

        return near


class Entropy(Function, declares={}):
    """f(x) = Σ x log x, on x ≥ 0: the negative of the entropy."""

    separable = real_input = _has_entry_values = True
    weak_convexity = 0.0

    def _values(self, x: Tensor) -> Tensor:
        return torch.where(x < 0, math.inf, x * torch.where(x > 0, x, 1).log())

    def prox_map(self, t: Scalar) -> Map:
        def near(v: Tensor) -> Tensor:
            # x = t·eᵘ with eᵘ + u = a. In float32, v/t could overflow.
            point = cast(v, torch.float64)
            length = tensor_like(t, point)
            a = (point / length - 1 - length.log()).clamp(-1e300, 1e300)
            # From this upper bound Newton's method falls to the root. Two more steps give it
            # its derivatives.
            fixed = a.detach()
            u = torch.minimum(fixed, fixed.clamp(min=1).log())
            for goal in (fixed, fixed, fixed, fixed, a, a):
                u = u - (u.exp() + u - goal) / (u.exp() + 1)
            log = u + length.log()
            return torch.where(u > 1, point - length * (1 + log), log.exp()).to(v.dtype)

        return near
