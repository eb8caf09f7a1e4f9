"""What learned sparse recovery is compared with."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchadmm as ta
from torchadmm import functions as fn


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    return 10 * ((estimate - truth).abs().square().sum() / truth.abs().square().sum()).log10()


def true_support(A: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """Least squares on the entries that are truly nonzero."""
    estimate = torch.zeros_like(x, dtype=torch.float64)
    for row, measurement, signal in zip(estimate, y.double(), x, strict=True):
        support = signal != 0
        row[support] = torch.linalg.lstsq(A[:, support].double(), measurement[:, None]).solution[
            :, 0
        ]
    return estimate


class ALISTA(nn.Module):
    """Analytic LISTA with support selection: only step lengths and thresholds are learned."""

    def __init__(self, A: Tensor, depth: int = 16) -> None:
        super().__init__()
        whitened = torch.linalg.solve(A.double() @ A.double().T, A.double()).float()
        self.A, self.W = A, whitened / (A * whitened).sum(0)
        self.log_length = nn.Parameter(torch.zeros(depth))
        self.log_decay = nn.Parameter(torch.full((depth,), -0.3))

    def forward(self, y: Tensor) -> list[Tensor]:
        x, estimates = y.new_zeros(len(y), self.A.shape[1]), []
        thresholds = 0.6 * self.log_decay.cumsum(0).exp()
        for k, (length, threshold) in enumerate(
            zip(self.log_length.exp(), thresholds, strict=True)
        ):
            v = x + length * (y - x @ self.A.T) @ self.W
            size, trusted = v.detach().abs(), round(min(1.2 * (k + 1), 13) / 100 * v.shape[1])
            passes = (size >= size.topk(trusted).values[:, -1:]) & (size > threshold)
            x = v.detach().sign() * (v.abs() - threshold * ~passes).relu()
            estimates.append(x)
        return estimates


def train_plain_admm(
    A: Tensor, draw: Callable[[], dict[str, Tensor]], nonnegative: bool, steps: int = 1000
) -> Callable[[Tensor], Tensor]:
    """16 layers of `ProximalADMM` on a lasso. Each learns β, a diagonal D and the weight."""
    gain = float(A.abs().square().sum(0).mean())
    level = float((draw()["measurements"] @ A.conj()).abs().mean())
    step = ta.ProximalADMM(0.1 * gain, torch.full(A.shape[1:], 0.01 * gain), learn=("beta", "D"))
    net, logs = ta.Unrolled(step, 16), torch.nn.Parameter(torch.zeros(16))

    def estimate(y: Tensor) -> Tensor:
        fit, priors = fn.LeastSquares(A, y), [fn.L1(0.1 * level * log.exp()) for log in logs]
        priors = [prior + fn.NonNegative() for prior in priors] if nonnegative else priors
        return net([ta.Problem([fit, prior]) for prior in priors]).y

    parameters = [logs, *net.parameters()]
    optimizer = torch.optim.Adam(parameters, 0.03)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with torch.enable_grad():
        for _ in range(steps):
            batch = draw()
            optimizer.zero_grad()
            nmse(estimate(batch["measurements"]), batch["signals"]).backward()
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step()
            decay.step()
    return estimate


def train_alista(A: Tensor, draw: Callable[[], dict[str, Tensor]], steps: int = 2000) -> ALISTA:
    """With the loss and the schedule that our own networks get, and more steps."""
    net = ALISTA(A)
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = draw()
        errors = [nmse(x, batch["signals"]) for x in net(batch["measurements"])]
        optimizer.zero_grad()
        (errors[-1] + 0.1 * sum(errors[:-1])).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        decay.step()
    return net


def best_linear(A: Tensor, signals: Tensor) -> Callable[[Tensor], Tensor]:
    """The affine estimator with the least mean squared error on `signals`."""
    A, mean, covariance = A.double(), signals.double().mean(0), signals.double().T.cov()
    gain = torch.linalg.solve(A @ covariance @ A.T, A @ covariance)
    return lambda y: (mean + (y.double() - A @ mean) @ gain).float()


def omp(A: Tensor, y: Tensor, shares: list[float]) -> list[Tensor]:
    """Orthogonal matching pursuit, stopped where the residual is each share of ‖y‖."""
    lengths, rows = A.norm(dim=0), torch.arange(len(y))[:, None]
    columns, residual = (A / lengths).T, y
    support = torch.zeros(len(y), 0, dtype=torch.long)
    estimates = [y.new_zeros(len(y), len(columns)) for _ in shares]
    for _ in range(len(A) * 2 // 3):
        left = residual.norm(dim=-1, keepdim=True) / y.norm(dim=-1, keepdim=True)
        if not (left > min(shares)).any():
            break
        scores = (residual @ columns.mH).abs().scatter(1, support, -1)
        support = torch.cat([support, scores.argmax(-1, keepdim=True)], 1)
        chosen = columns[support].mT
        gram = chosen.mH @ chosen + 1e-10 * torch.eye(support.shape[1])
        values = torch.linalg.solve(gram, chosen.mH @ y[..., None])
        residual, x = y - (chosen @ values)[..., 0], torch.zeros_like(estimates[0])
        x[rows, support] = values[..., 0]
        pairs = zip(shares, estimates, strict=True)
        estimates = [torch.where(left > share, x / lengths, known) for share, known in pairs]
    return estimates


def vamp(
    A: Tensor, y: Tensor, density: float, noise: Tensor, damping: float, steps: int = 50
) -> Tensor:
    """Rangan, Schniter and Fletcher, "Vector Approximate Message Passing", 2019.

    It is told the density, that nonzeros have unit variance, and each row's noise variance.
    """
    left, values, right = torch.linalg.svd(A, full_matrices=False)
    rotated, half = y @ left.conj(), 1.0 if A.is_complex() else 0.5
    mean, spread = y.new_zeros(len(y), A.shape[1]), torch.full_like(noise, density)
    for step in range(steps):
        gain = spread * values / (spread * values**2 + noise)
        share = (gain * values).sum(-1, keepdim=True) / A.shape[1]
        r = mean + (gain * (rotated - values * (mean @ right.T))) @ right.conj() / share
        doubt = (spread * (1 - share) / share).clamp(min=1e-20)
        shrink = 1 / (1 + doubt)
        odds = half * ((doubt * shrink).log() + r.abs().square() * shrink / doubt)
        active = (odds + math.log(density / (1 - density))).sigmoid()
        x = active * shrink * r
        variance = active * (shrink * doubt + (1 - active) * (shrink * r).abs().square())
        slope = (variance.mean(-1, keepdim=True) / doubt).clamp(1e-6, 0.95)
        pace = damping if step else 1.0
        mean = mean + pace * ((x - slope * r) / (1 - slope) - mean)
        spread = spread + pace * (doubt * slope / (1 - slope) - spread)
    return x
