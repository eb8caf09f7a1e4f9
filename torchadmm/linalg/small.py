"""Small dense systems that are solved anew in each call, with no read from the device."""

import torch
from torch import Tensor

_DOUBLINGS = 48
"""Enough for a condition number of 1e12."""


def solve_definite(matrix: Tensor, rhs: Tensor) -> Tensor:
    """For a positive definite matrix, and right-hand sides in the columns."""
    if not (torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()):
        solution: Tensor = torch.linalg.solve_ex(matrix, rhs).result
        return solution
    # ONNX has no factorisation, but a runtime works out once what does not depend on its input.
    # This is Newton and Schulz's iteration, which squares the inverse's error in each step.
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse, two = identity / matrix.abs().sum(-1, keepdim=True), 2 * identity
    for _ in range(_DOUBLINGS):
        inverse = inverse @ (two - matrix @ inverse)
    return inverse @ rhs
