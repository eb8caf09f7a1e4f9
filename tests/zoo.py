"""Every step and every layer as a small module, for the tests of what holds for all."""

import pytest
import torch
from torch import nn

import torchadmm as ta
from torchadmm import functions as fn

from .helpers import ALL_STEPS, definite, problem_for

traceable = pytest.mark.skipif(torch.__version__ < "2.13", reason="tracing needs torch 2.13")
SIZE = 6
"""Of the input and of the variable alike."""


class Stepped(nn.Module):
    def __init__(self, kind, weight):
        super().__init__()
        self.net = ta.Unrolled(kind(learn=True), 3)
        self.A = nn.Parameter(matrix())
        self.register_buffer("weight", torch.as_tensor(weight))

    def forward(self, y):
        A = self.A.to(y.dtype) if y.dtype == torch.float64 else self.A
        x = self.net(problem_for(self.net, A, y, self.weight)).x
        return x.flatten(-2) if isinstance(self.net[0], ta.CompletionADMM) else x


class OnMatrices(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.gain = layer, nn.Parameter(torch.ones(()))

    def forward(self, y):
        result = self.layer(self.matrices(self.gain * y))
        return (result[0] if isinstance(result, tuple) else result).flatten(-2)

    def matrices(self, y):
        return y.abs().unflatten(-1, (2, 3))


class OnChannels(OnMatrices):
    def forward(self, y):
        return torch.sub(*super().forward(y).unbind(-2))

    def matrices(self, y):
        return y.unflatten(-1, (1, 2, 3))


class OnCovariances(OnMatrices):
    def matrices(self, y):
        samples = y.unflatten(-1, (2, 3))
        ridge = torch.eye(3, dtype=y.dtype, device=y.device)
        return (samples[..., :, None] * samples[..., None, :]).mean(-3) + ridge


class Bounded(nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.layer = ta.nn.LearnedQP(torch.rand(SIZE) + 0.5, matrix(), [0], depth=3)
        self.register_buffer("width", torch.arange(SIZE).sign() * torch.as_tensor(weight))

    def forward(self, y):
        return self.layer(y, -self.width, self.width, iterations=3)


def matrix():
    return torch.eye(SIZE) + torch.randn(SIZE, SIZE) / 5


def trained(value):
    return nn.Parameter(torch.as_tensor(value).clone())


LAYERS = {
    "Lasso": lambda w, **k: ta.nn.Lasso(trained(matrix()), trained(w), **k),
    "nonnegative": lambda w, **k: ta.nn.Lasso(matrix(), trained(w), nonnegative=True, **k),
    "SparseCoder": lambda w, **k: ta.nn.SparseCoder(
        trained(matrix()), fn.MCP(trained(w), 9.0), **k
    ),
    "centred": lambda w, **k: ta.nn.SparseCoder(
        matrix(),
        fn.L1Ball(1.0).centred(trained(torch.rand(SIZE))) - fn.Linear(torch.rand(SIZE)),
        **k,
    ),
    "groups": lambda w, **k: ta.nn.SparseCoder(matrix(), fn.GroupL1(trained(0.3), 2), **k),
    "QP": lambda w, **k: ta.nn.QP(torch.eye(SIZE), trained(matrix()), -1.0, trained(w), **k),
    "signal": lambda w, **k: ta.nn.TotalVariation(trained(w), 1, **k),
    "image": lambda w, **k: OnMatrices(
        ta.nn.TotalVariation(trained(0.2), kernel=[[1.0, 0.2]], **k)
    ),
    "open image": lambda w, **k: OnMatrices(
        ta.nn.TotalVariation(trained(0.05), kernel=[[1.0, 0.2]], boundary="unknown", **k)
    ),
    "ConvLasso2d": lambda w, **k: OnChannels(ta.nn.ConvLasso2d(1, 2, 3, trained(0.3), **k)),
    "ConvLasso1d": lambda w, **k: OnMatrices(
        ta.nn.ConvLasso1d(2, 2, 3, trained(0.3), padding_mode="circular", **k)
    ),
    "RobustPCA": lambda w, **k: OnMatrices(ta.nn.RobustPCA(trained(0.8), **k)),
    "GraphicalLasso": lambda w, **k: OnCovariances(ta.nn.GraphicalLasso(trained(0.1), **k)),
    "NonnegativeCompletion": lambda w, **k: OnMatrices(ta.nn.NonnegativeCompletion(1, **k)),
}
FIXED_DEPTH = {
    **{kind.__name__: lambda w, kind=kind: Stepped(kind, w) for kind in ALL_STEPS},
    **{
        f"{name}, unrolled": lambda w, make=make: make(w, iterations=3)
        for name, make in LAYERS.items()
    },
    "SparseRecovery": lambda w: ta.nn.SparseRecovery(matrix(), 3),
    "thresholds": lambda w: ta.nn.SparseRecovery(matrix(), 3, step=ta.ADMM(0.1, learn=True)),
    "correlated": lambda w: ta.nn.SparseRecovery(matrix(), 3, covariance=definite(SIZE).float()),
    "LearnedQP": Bounded,
    "reweighted": lambda w: ta.nn.SparseRecovery(matrix(), 2, reweighted=True),
    "ImageRecovery": lambda w: OnMatrices(
        ta.nn.ImageRecovery(ta.operators.Convolution([[1.0, 0.2]], (2, 3)), 2, snr=20, width=4)
    ),
    "pretrained": lambda w: OnMatrices(ta.nn.ImageRecovery.pretrained(1.0)),
    "per coefficient": lambda w: ta.nn.SparseRecovery(
        matrix(), 2, basis=torch.randn(SIZE, 12), per_coefficient=True
    ),
}
EVERYTHING = FIXED_DEPTH | LAYERS


def seeded(maker):
    def make(weight=0.3, seed=0):
        torch.manual_seed(seed)
        return maker(weight)

    return make


def data(*batch):
    return torch.randn(*batch, SIZE, generator=torch.Generator().manual_seed(1))


def train_once(module, y):
    optimizer = torch.optim.SGD(module.parameters(), 0.01)
    optimizer.zero_grad()
    module(y).float().square().mean().backward()
    gradients = [p.grad for p in module.parameters() if p.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    optimizer.step()
    return sum(float(gradient.abs().sum()) for gradient in gradients)
