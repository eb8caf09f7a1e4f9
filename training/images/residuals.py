"""Whether a recovered image explains its measurements."""

import torch
from torch import Tensor

from ..runs.console import say

_SUSPECT, _WRONG = 0.06, 0.1
"""Of a residual's structure, as shares of how much y varies."""
_COHERENT = 0.55
"""If less of the residual than this has structure, it is noise that a receiver has filtered."""
_LARGEST, _NOISE_MARGIN = 0.1, 1.5
"""A relative residual beyond the noise, which may be so many times its estimate."""


def check_fit(residual: Tensor, y: Tensor, noise: Tensor, name: str, is_real: bool) -> None:
    """Warns if the operator may be wrong, and raises if it plainly is.

    Neighbouring values of noise are independent, and those of a wrong model's misfit are not. That
    holds however inflated the estimate is of `noise`, the length that it adds to each residual.
    """
    residual, y = (t.to(torch.complex128).flatten(1) for t in (residual, y))
    misfit, alike = residual.norm(dim=1), (residual[:, 1:] * residual[:, :-1].conj()).sum(1)
    structure = alike.abs().sqrt()
    shares = structure / (y - y.mean(1, keepdim=True)).norm(dim=1)
    share = float(torch.where(structure > _COHERENT * misfit, shares, 0).nan_to_num(0, 0).max())
    advice = "Check that the operator is the right one, or give --noise."
    advice += " If the images have a phase, give --complex." * is_real
    if share > _WRONG:
        raise ValueError(
            f"no image explains {name}: a misfit of {share:.0%} is left that is not noise. {advice}"
        )
    if share > _SUSPECT or (misfit > _LARGEST * y.norm(dim=1) + _NOISE_MARGIN * noise).any():
        say(f"warning: the result does not quite explain {name}. {advice}")
