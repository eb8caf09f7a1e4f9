"""Covariance selection on scikit-learn's data, in its own units."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn import covariance, datasets

import torchadmm as ta

from ..helpers import close, definite

DATA = {
    "wine": datasets.load_wine().data,
    "breast cancer": datasets.load_breast_cancer().data,
    "diabetes": datasets.load_diabetes(scaled=False).data,
    "digits": datasets.load_digits().data,
}


def covariance_of(samples):
    return torch.tensor(np.cov(samples[:, samples.std(0) > 0].T, bias=True))


def distance(found, right):
    units = right.diagonal(dim1=-2, dim2=-1).sqrt()
    return ((found - right) / (units[..., None] * units[..., None, :])).abs().max()


@pytest.mark.parametrize("count", [None, 8])
@pytest.mark.parametrize("name", DATA)
def test_raw_covariances_meet_the_optimality_conditions(name, count):
    S, layer = covariance_of(DATA[name][:count]), ta.nn.GraphicalLasso(0.1, max_iterations=1000)
    precision, single = layer(S), layer(S.float())
    for found in (precision, single):
        assert found.equal(found.T)
        assert (found == 0).any()
        assert torch.linalg.cholesky_ex(found.double()).info == 0
    slope = precision.inverse() - S
    nearest = torch.where(precision == 0, slope.clamp(-0.1, 0.1), 0.1 * precision.sign())
    assert distance(precision.inverse(), S + nearest.fill_diagonal_(0)) < 1e-4
    assert distance(single, precision) < 3e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_it_matches_scikit_learn_in_any_units(unit, dtype):
    S = np.corrcoef(DATA["wine"].T)
    right = torch.tensor(covariance.graphical_lasso(S, 0.2, tol=1e-9, enet_tol=1e-12)[1])
    found = unit * ta.nn.GraphicalLasso(0.2 * unit)(torch.tensor(unit * S, dtype=dtype))
    assert (found == 0).equal(right == 0)
    close(found, right, 1e-3 if dtype == torch.float32 else 1e-6)


def test_weights_for_each_sample_and_each_pair():
    S, weights = definite(4), torch.tensor([0.0, 9.0])[:, None, None]
    close(ta.nn.GraphicalLasso(weights)(S), torch.stack([S.inverse(), (1 / S.diag()).diag()]), 1e-6)
    one = torch.zeros(4, 4).index_put((torch.tensor(0), torch.tensor(1)), torch.tensor(9.0))
    assert (ta.nn.GraphicalLasso(one)(S) == 0).equal(one + one.T > 0)


def test_a_constant_variable_has_an_infinite_precision():
    S, layer = definite(3), ta.nn.GraphicalLasso(0.1)
    with pytest.warns(ta.ConvergenceWarning, match="no variance"):
        found = layer(torch.block_diag(S, torch.zeros(1, 1)))
    close(found, torch.block_diag(layer(S), torch.full((1, 1), torch.inf)), 1e-6)


def test_the_stored_model_gives_its_old_output():
    fixtures = Path(__file__).parents[1] / "fixtures"
    S, precision = torch.load(fixtures / "format-1-functions-outputs.pt")["GraphicalLasso"]
    close(ta.load(fixtures / "format-1-functions/GraphicalLasso.pt")(S), precision, 1e-7)
