"""A seeded part of the hunt for derivatives."""

import pytest

import torchadmm as ta
from benchmarks.correctness import gradient_cases, gradient_hunt
from benchmarks.correctness.gradient_hunt import draw, outcome


@pytest.mark.parametrize("name", gradient_cases.FAMILIES)
def test_the_gradient_is_right_and_brings_no_warning(name):
    assert outcome(draw(name, seed=1, factor=1)).kind == "right"


@pytest.mark.parametrize("name", ["Lasso on digits", "TotalVariation of signals", "trend filter"])
def test_also_at_ten_times_the_size(name):
    assert outcome(draw(name, seed=1, factor=10)).kind == "right"


@pytest.mark.parametrize("name", ["Lasso", "TotalVariation of signals"])
def test_the_hunt_sees_a_gradient_that_is_three_percent_off(name):
    case = draw(name, seed=1, factor=1)

    def forward(*tensors):
        answer = case.forward(*tensors)
        return 1.03 * answer - 0.03 * answer.detach()

    assert outcome(case._replace(forward=forward)).error > gradient_hunt.RIGHT_WITHIN


def test_every_layer_and_function_is_hunted():
    with open(gradient_cases.__file__, encoding="utf-8") as file:
        source = file.read()
    names = [f"ta.nn.{name}" for name in ta.nn.__all__]
    names += [f"fn.{name}" for name in ta.functions.__all__ if name not in ("Polyhedral", "Update")]
    assert [name for name in names if name not in source] == []
