"""A beta for each row is the penalty 1 on a scaled constraint."""

import pytest
import torch

import torchadmm as ta
from torchadmm import functions as fn

from ..helpers import close, definite, randn

STEPS = [
    ta.ADMM,
    ta.SymmetricADMM,
    ta.DirectADMM,
    ta.LinearizedADMM,
    ta.IndefiniteADMM,
    ta.IndefiniteALM,
    ta.PredictionCorrection,
    ta.MoreauADMM,
]
BETA = torch.tensor([0.2, 1.0, 7.0, 3.0], dtype=torch.float64)


def problem(kind, rows=1.0, second=None):
    torch.manual_seed(0)
    rows = rows * torch.ones(4, dtype=torch.float64)
    f, A, b = fn.Quadratic(definite(5), randn(3, 5)), rows[:, None] * randn(4, 5), rows * randn(4)
    if kind is ta.IndefiniteALM:
        return ta.Problem([f], [A], b)
    second = second or (fn.Quadratic(2.0) if kind is ta.MoreauADMM else fn.L1(0.3))
    return ta.Problem([f, second], [A, ta.operators.Diagonal(-rows)], b)


@pytest.mark.parametrize("kind", STEPS)
def test_the_iterates_are_those_on_the_scaled_constraint(kind):
    options = {"D": 0.5} if kind is ta.IndefiniteALM else {}  # The default rests on an estimate.
    ours = ta.solve(problem(kind), kind(beta=BETA, **options), iterations=7).state
    scaled = ta.solve(problem(kind, BETA.sqrt()), kind(beta=1.0, **options), iterations=7).state
    close(ours.x, scaled.x)
    close(ours.multiplier, BETA.sqrt() * scaled.multiplier)


def test_moreau_s_search_weighs_the_rows():
    g, beta = fn.Smooth(lambda y: (1 + y.square()).sqrt().sum(-1) / 9), BETA / 4 + 0.3
    ours, scaled = (
        ta.solve(problem(None, rows, g), ta.MoreauADMM(b, delta=0.3), iterations=6).y
        for rows, b in ((1.0, beta), (beta.sqrt(), 1.0))
    )
    close(ours, scaled, 1e-7)


@pytest.mark.parametrize("kind", STEPS)
def test_it_is_learned_and_the_step_still_converges(kind):
    net = ta.Unrolled(kind(beta=BETA, learn=("beta",)), 3)
    net(problem(kind)).x.square().sum().backward()
    assert net[1].raw_beta.grad.abs().min() > 0
    torch.optim.Adam(net.parameters(), 0.3).step()
    close(ta.solve(problem(kind), net).x, ta.solve(problem(kind)).x, 1e-6)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("must be positive", lambda: ta.ADMM([1.0, 0.0])),
        ("one for each row", lambda: ta.ADMM(torch.eye(2))),
        ("one for each row", lambda: ta.ADMM(torch.ones(0))),
        ("must have size 4", lambda: ta.ADMM([1.0, 2.0])(problem(ta.ADMM))),
        ("leave r=None", lambda: ta.LinearizedADMM(BETA, r=9.0, learn=True)),
        ("r must exceed", lambda: ta.LinearizedADMM(BETA, r=6.0)(problem(ta.ADMM))),
    ],
)
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()
