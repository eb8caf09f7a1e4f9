"""The smooth image that `ImageRecovery` starts from."""

from torch import Tensor

from ..._support.tensors import inner, spread
from ...linalg.krylov import fixed_cg
from .grids import cell_means, enlarged, roughness_spectrum
from .sensor import Sensor

_SMOOTHING = 0.05
"""The weight of roughness, as a share of gain²."""
_SWEEPS, _STEPS = 2, 4
_RIDGE = 2e-5
"""A ridge, as a share of the weight of roughness."""


def level_of(sensor: Sensor, y: Tensor) -> Tensor:
    """The real constant that fits y best; zero if the operator is all but blind to constants."""
    flat = sensor.A.apply(sensor.example.new_ones(sensor.shape))
    least = 1e-6 * sensor.gain**2 * sensor.example.numel()
    seen = inner(flat, flat, sensor.rows).maximum(least)
    return spread(inner(flat, y, sensor.rows) / seen, sensor.ndim)


def smooth_fit(sensor: Sensor, y: Tensor) -> Tensor:
    """About the minimiser of ‖Ax − y‖² + a multiple of ‖∇x‖².

    As in multigrid, each sweep takes a step on each grid from the coarsest down, so that a hole of
    any size fills. Conjugate gradients then correct the finest scales.
    """
    ndim, back = sensor.ndim, sensor.A.adjoint(y)
    x, weight = 0 * back, _SMOOTHING * spread(sensor.gain, ndim).square()
    covered = sensor.normal(sensor.example.new_ones(sensor.shape)).real
    precondition = sensor.inverse(weight * roughness_spectrum(x))

    def apply(v: Tensor) -> Tensor:
        return sensor.normal(v) + weight * _laplacian(v)

    for sweep in range(_SWEEPS):
        residual = back - apply(x) if sweep else back
        for power in range(int(max(sensor.shape[-2:]) - 1).bit_length(), 1, -1):
            side = 2**power
            diagonal = cell_means(covered, side).abs() + 8 * weight / side**2
            direction = enlarged(cell_means(residual, side) / diagonal, side, x)
            image = apply(direction)
            # An operator may be blind to constants, and this would then divide by rounding.
            curvature = inner(direction, image + _RIDGE * weight * direction, ndim) + 1e-18
            length = spread(inner(direction, residual, ndim) / curvature, ndim)
            x, residual = x + length * direction, residual - length * image
        x = x + fixed_cg(apply, residual, precondition, _STEPS, ndim)
    return x


def _laplacian(x: Tensor) -> Tensor:
    """∇ᴴ∇x, with no differences across the edges."""
    total = 0 * x
    for dim in (-2, -1):
        edge = 0 * x.narrow(dim, 0, 1)
        total = total - x.diff(dim=dim).diff(dim=dim, prepend=edge, append=edge)
    return total
