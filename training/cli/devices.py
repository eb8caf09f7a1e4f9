"""Which devices will do. Factorisations are computed in float64, even for float32 data."""

import torch

_APPLE = "Apple's MPS has no float64, which torchadmm's factorisations need; use cpu or cuda"


def check_device(name: str | torch.device, flag: str) -> None:
    if str(name).partition(":")[0] == "mps":
        raise ValueError(f"{flag} {name}: {_APPLE}")
    try:
        torch.zeros(1, dtype=torch.float64, device=name).add(1).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"{flag} {name} is not available, or has no float64: {error}") from None
