"""`torchadmm recover` and `evaluate` for a solver of quadratic programs."""

import argparse
from typing import Any

import torch

import torchadmm as ta

from ..files.writing import write_array
from ..runs.console import say
from .exact import HORIZON, TARGET, described, error_curves, failures, solve_all, solved
from .family import read_samples


def solve_programs(network: ta.nn.LearnedQP, options: argparse.Namespace) -> tuple[Any, str]:
    """Returns the relative residuals of the samples, and what it wrote."""
    samples = read_samples(options.measurements, "programs", network.P, network.A)
    found = solve_all(network, samples, options.batch_size, options.tol)
    x, status, residuals = found["x"], found["status"], found["residuals"]
    failed = status != ta.Status.CONVERGED
    if failed.all():
        raise ValueError(f"{failures(status)}, so nothing was written")
    if failed.any():
        say(f"warning: {failures(status)}, and are written as NaN")
    write_array(options.output, x.masked_fill(failed[:, None], torch.nan).numpy(), "x")
    return residuals.numpy(), f"{len(x)} solutions of length {x.shape[1]} to {options.output}"


def evaluate_programs(network: ta.nn.LearnedQP, options: argparse.Namespace) -> None:
    samples = read_samples(options.signals, "programs", network.P, network.A)
    others = (samples["lower"] != samples["upper"])[:, network.equalities.cpu()].any(-1)
    if others.any():
        raise ValueError(
            f"programs: in row {int(others.int().argmax()) + 1}, l and u differ in an equality of "
            "the model. Its layers cannot take that sample, although `recover` solves it."
        )
    batch, depth = solved(network, samples, "programs", options.batch_size), network.depth
    untrained = ta.nn.LearnedQP(network.P, network.A, network.equalities, depth)
    print(f"Relative error in x of {len(batch['q'])} samples after {depth} iterations,")
    print(f"and iterations to {TARGET:g} (median, 95th percentile)")
    print(f"{'mean':>9}{'median':>9}{'worst':>9}{'iterations':>20}")
    for name, each in (("the model", network), ("an untrained one", untrained)):
        curves = error_curves(each, batch, max(HORIZON, depth))
        scores = (f(curves[depth]) for f in (torch.mean, torch.median, torch.max))
        print(*(f"{score:9.1e}" for score in scores), f"{described(curves):>20}  {name}", sep="")
