"""What each layer would ask of a GPU in one forward and backward pass, counted on an emulated one.

python -m benchmarks.speed.launches
"""

import torch
from torch import Tensor, nn

import torchadmm as ta
from benchmarks.emulated_device import DEVICE, counted, emulated
from benchmarks.timing import header, row


def count(name: str, layer: nn.Module, data: Tensor) -> None:
    with emulated():
        layer, data = layer.to(DEVICE), data.to(DEVICE).requires_grad_()
        layer(data)
        with counted() as work:
            result = layer(data)
            (result[0] if isinstance(result, tuple) else result).square().sum().backward()
    row(name, f"{work.kernels.total():,}", work.waits)


if __name__ == "__main__":
    torch.manual_seed(0)
    A = nn.functional.normalize(torch.randn(250, 500), dim=0)
    y = (torch.randn(64, 500) * (torch.rand(64, 500) < 0.1)) @ A.T
    root, rows, q = torch.randn(50, 50), torch.randn(100, 50), 2 * torch.randn(64, 50)
    P = root @ root.T / 50 + 0.1 * torch.eye(50)
    images = nn.functional.interpolate(torch.rand(8, 1, 4, 4), 32) + torch.randn(8, 1, 32, 32) / 10
    low_rank = torch.rand(8, 30, 2) @ torch.rand(8, 2, 30)
    header("layer", "kernels", "waits")
    count("`Lasso`, 64 signals, 250 × 500", ta.nn.Lasso(A), y)
    count("the same, `iterations=16`", ta.nn.Lasso(A, iterations=16), y)
    count("the same, `Frozen`", ta.nn.Frozen(ta.nn.Lasso(A, iterations=16)), y)
    count("`SparseCoder`, groups of 4", ta.nn.SparseCoder(A, ta.functions.GroupL1(0.1, 4)), y)
    count("`SparseRecovery`, 16 layers", ta.nn.SparseRecovery(A, 16), y)
    count("`QP`, 64 of 50 variables and 100 rows", ta.nn.QP(P, rows, upper=10.0), q)
    count("`TotalVariation`, 8 images, 32 × 32", ta.nn.TotalVariation(0.1), images)
    spiked = low_rank + 3.0 * (torch.rand(8, 30, 30) < 0.05)
    convolutional = ta.nn.ConvLasso2d(3, 32, 5, iterations=10)
    count("`ConvLasso2d`, ten iterations", convolutional, torch.randn(8, 3, 16, 16))
    count("`RobustPCA`, 8 matrices, 30 × 30", ta.nn.RobustPCA(), spiked)
    count("`NonnegativeCompletion`, the same size", ta.nn.NonnegativeCompletion(2), low_rank)
