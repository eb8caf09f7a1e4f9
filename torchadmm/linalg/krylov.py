"""Batched Krylov solvers. Each sample stops by itself."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.precision import epsilon, tiny
from .._support.tensors import Map, Scalar, inner, norm, ratio, spread

_BASIS_ENTRIES = 30_000_000
"""GMRES lengthens its cycles while they stall, until the basis takes a few hundred megabytes."""
_LONGEST_CYCLE = 640
_STEPS_BETWEEN_READS = 4
_CYCLE_OF_ONE_PRODUCT = 100
"""In a cycle this long, orthogonalising costs about as much as the products do."""


def conjugate_gradients(
    apply: Map,
    rhs: Tensor,
    start: Tensor,
    precondition: Map,
    ndim: int,
    reduction: float = 0.0,
    limit: int = 20_000,
) -> tuple[Tensor, bool]:
    """Solve a positive definite system, and say if that worked.

    It stops at working precision, or once the residual of `start` has fallen by `reduction`.
    """
    # Unit right-hand sides keep the squares below clear of overflow and underflow.
    size = spread(norm(rhs, ndim), ndim)
    rhs, x = rhs * ratio(1.0, size), start * ratio(1.0, size)
    floor = epsilon(rhs) ** 2 * inner(rhs, precondition(rhs), ndim)
    limit = min(200 + 20 * rhs.shape[-ndim:].numel(), limit)
    # A sample that is done stands still, and on a device a read costs more than a few steps.
    interval = 1 if rhs.is_cpu else _STEPS_BETWEEN_READS
    iterates = _iterates(apply, x, rhs - apply(x), precondition, ndim, floor, reduction)
    for count, (x, active) in enumerate(itertools.islice(iterates, limit), 1):
        if count % interval == 0 and not active.any():
            return x * size, True
    return x * size, False


def fixed_cg(apply: Map, rhs: Tensor, precondition: Map | None, steps: int, ndim: int) -> Tensor:
    """So many steps of conjugate gradients from zero: differentiable, and with no read."""
    # Below this the residual is rounding, and the quotients' derivatives would overflow.
    floor, reduction = 1e-18, epsilon(rhs)
    x = torch.zeros_like(rhs)
    iterates = _iterates(apply, x, rhs, precondition or (lambda r: r), ndim, floor, reduction)
    for _ in range(steps + 1):
        x, _active = next(iterates)
    return x


def _iterates(
    apply: Map,
    x: Tensor,
    residual: Tensor,
    precondition: Map,
    ndim: int,
    floor: Scalar,
    reduction: float,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each x from the start on, with the samples whose residual is not yet small enough."""
    direction = precondition(residual)
    energy = inner(residual, direction, ndim)
    goal = floor + reduction**2 * energy
    while True:
        active = energy > goal
        yield x, active
        image = apply(direction)
        length = spread(ratio(energy, inner(direction, image, ndim) * active), ndim)
        x = torch.addcmul(x, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        scaled = precondition(residual)
        previous, energy = energy, inner(residual, scaled, ndim)
        direction = torch.addcmul(scaled, spread(ratio(energy, previous * active), ndim), direction)


def gmres(
    apply: Map,
    rhs: Tensor,
    precondition: Map,
    goal: Tensor,
    enough: Tensor,
    limit: int,
    may_lengthen: Tensor | bool = True,
) -> tuple[Tensor, Tensor, bool]:
    """Solve a general real system along the last dimension, with restarts.

    Returns the solution, the length of its residual, and whether `limit` stopped it. That counts
    work, in products. The length is `goal` at most unless it stalls. A sample whose restarts no
    longer halve it may stop at `enough`; until then it gets longer cycles, if `may_lengthen`.
    """
    unit = ratio(1.0, norm(rhs))
    rhs, goal, enough = rhs * unit[..., None], goal * unit, enough * unit
    x, residual, left = torch.zeros_like(rhs), rhs, norm(rhs)
    length, taken, running = max(rhs.shape[-1], 1), 0, True
    memory = length if length <= 128 else 40 if length <= 5000 else 20
    entries = _BASIS_ENTRIES // max(left.numel(), 1)
    longest = max(min(length, _LONGEST_CYCLE, entries // length), memory)
    while running and taken < limit:
        trial = x + _cycle(apply, precondition, residual, goal, min(memory, limit - taken))
        remainder, before = rhs - apply(trial), left
        taken += max(memory, memory**2 // _CYCLE_OF_ONE_PRODUCT)
        # On a singular system, rounding can make a cycle do harm.
        harmed = (norm(remainder) > before)[..., None]
        x, residual = torch.where(harmed, x, trial), torch.where(harmed, residual, remainder)
        left = norm(residual)
        slow = left > before / 2
        hopeful = slow & may_lengthen & (memory < longest)
        stalled = left > before * torch.where(hopeful, 1 - 1e-6, torch.full_like(left, 0.999))
        goal = torch.where(stalled | (slow & (left <= enough)), torch.inf, goal)
        unfinished = left > goal
        running, lagging = torch.stack([unfinished.any(), (hopeful & unfinished).any()]).tolist()
        memory = min(2 * memory, longest) if lagging else memory
    size = ratio(1.0, unit)
    return x * size[..., None], left * size, running


def _cycle(apply: Map, precondition: Map, residual: Tensor, goal: Tensor, steps: int) -> Tensor:
    """Orthonormalising the images of the directions needs only a triangular solve at the end."""
    batch, eps = residual.shape[:-1], epsilon(residual)
    directions, images = (residual.new_empty(steps, *residual.shape) for _ in range(2))
    triangle, amounts = residual.new_zeros(*batch, steps, steps), residual.new_zeros(*batch, steps)
    direction, left = residual, norm(residual)
    active, count = left > goal, 0
    # On an accelerator a read costs more than the arithmetic that it could save.
    on_cpu, interval = residual.is_cpu, 1 if residual.is_cpu else _STEPS_BETWEEN_READS
    while count < steps and ((count > interval and count % interval) or active.any()):
        # The preconditioned direction is kept, so that the preconditioner need not be exact.
        direction = precondition(direction / norm(direction).clamp(min=tiny(left))[..., None])
        directions[count] = direction
        image, earlier = apply(direction), images[:count].movedim(0, -2)
        height = norm(image)
        for _ in range(2 if count else 0):
            overlap = image[..., None, :] @ earlier.mT
            image, before = image - (overlap @ earlier)[..., 0, :], height
            triangle[..., :count, count] += overlap[..., 0, :]
            height = norm(image)
            if on_cpu and not (active & (height < 0.1 * before)).any():
                break
        active = active & (height > 16 * eps)
        triangle[..., count, count] = height.masked_fill_(~active, 1)
        image = torch.div(image, height[..., None], out=images[count]).mul_(active[..., None])
        amounts[..., count] = amount = inner(image, residual)
        residual = torch.addcmul(residual, amount[..., None], image, value=-1)
        previous, left, count = left, norm(residual), count + 1
        active = active & (left > goal)
        # A residual that has hardly moved would repeat the last direction.
        stalled = active & (left > 0.9 * previous)
        plain = on_cpu and not stalled.any()
        direction = residual if plain else torch.where(stalled[..., None], image, residual)
    weights = torch.linalg.solve_triangular(
        triangle[..., :count, :count], amounts[..., :count, None], upper=True
    )
    return (weights.mT @ directions[:count].movedim(0, -2))[..., 0, :]
