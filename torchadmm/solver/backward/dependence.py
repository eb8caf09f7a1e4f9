"""Equalities that depend on each other only up to the rounding of float32.

An exact solve in float64 would count that rounding as one more constraint, which the answer that
was returned does not obey.
"""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import is_bound
from ...core.block import Block
from ...core.run import Run
from ...functions.piecewise_linear import piecewise_linear
from ...functions.terms import domain_of
from ...linalg.decompositions import svdvals
from ...linalg.rank import DEPENDENT, equilibrated
from ...operators.probing import explicit_entries

_EXACTLY_DEPENDENT = 1e-12
"""A relative singular value below this is the rounding of float64, which does no harm."""
_MOST_WORK = 1e10
"""Rows squared times columns, for a decomposition that takes a few seconds."""
_DENSITY = 60
"""The most entries in a row, on average, for a sparse factorisation."""


@torch.no_grad()
def has_rounded_dependence(run: Run, rounding: float) -> bool:
    """For a run in float64, whose data had this epsilon."""
    if rounding < _EXACTLY_DEPENDENT or run.problem._is_completion:
        return False
    coupled = [block for block in run.blocks if not block.is_entrywise()]
    equal = _equalities(run) if coupled and run.dual.numel() else None
    if equal is None:
        return False
    places, dual = equal.flatten().nonzero(), run.dual
    count, columns = len(places), sum(block.example.numel() for block in coupled)
    if count < 2:
        return False
    if count * max(count * columns, 100 * dual.numel()) > _MOST_WORK:
        return _of_sparse_rows(run, coupled, places[:, 0], rounding)
    batch_ndim = len(run.layout.batch)
    basis = dual.new_zeros(count, dual.numel()).scatter(1, places, 1.0)
    basis = basis.reshape(count, *[1] * batch_ndim, *dual.shape)
    parts = [block.operator.adjoint(basis).flatten(1 + batch_ndim) for block in coupled]
    shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    rows = torch.cat([part.expand(*shape, -1) for part in parts], -1).movedim(0, -2)
    values = svdvals(equilibrated(rows.nan_to_num(0, 0, 0))[0])
    shares = values / values[..., :1]
    return bool(((shares > _EXACTLY_DEPENDENT) & (shares < DEPENDENT * rounding)).any())


def _of_sparse_rows(run: Run, coupled: list[Block], places: Tensor, rounding: float) -> bool:
    """Also true if it cannot tell, since the backward pass for dependent rows suits any.

    δ²(EEᵀ + δ²I)⁻¹ keeps the singular vectors whose values are below δ, so two values of δ
    show whether there are any in between.
    """
    import scipy.sparse as sp

    if not run.example.is_cpu:
        return True
    most, batch_ndim = _DENSITY * run.dual.numel(), len(run.layout.batch)
    parts = [explicit_entries(b.operator, b.example, batch_ndim, most) for b in coupled]
    if any(part is None for part in parts):
        return True
    E = sp.hstack(parts, format="csr")[places.numpy()]
    E = sp.diags_array(1 / sp.linalg.norm(E, axis=1).clip(1e-300)) @ E
    E = E @ sp.diags_array(1 / sp.linalg.norm(E, axis=0).clip(1e-300))
    (m, n), probes = E.shape, np.random.default_rng(0).normal(size=(sum(E.shape), 4))
    probes[:n], kept = 0, []
    for delta in (DEPENDENT * rounding, 10 * _EXACTLY_DEPENDENT):
        K = sp.block_array([[delta * sp.eye_array(n), E.T], [E, -delta * sp.eye_array(m)]])
        kept.append(delta * sp.linalg.splu(K.tocsc()).solve(probes)[n:])
    return bool(np.linalg.norm(kept[0] - kept[1]) > 0.1)


def _equalities(run: Run) -> Tensor | None:
    """The rows in which, for some sample, no entrywise block can move. None if there are none."""
    dual, equal = run.dual, None
    for block in filter(Block.is_entrywise, run.blocks):
        domain = domain_of(block.function)
        box = None if domain is None else piecewise_linear(domain, block.example)
        if box is None or not all(map(is_bound, box[:2])):
            return None
        fixed = torch.as_tensor(box.lower == box.upper, device=dual.device)
        equal = fixed if equal is None else equal & fixed
    everywhere = torch.ones_like(dual, dtype=torch.bool)
    return (everywhere if equal is None else everywhere & equal).reshape(-1, dual.numel()).any(0)
