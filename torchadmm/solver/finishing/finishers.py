"""The finishers. Each is called at every check."""

from ..batch import Batch, Check
from ..exact.costs import Costs
from ..exact.recognition import recognise
from .active_set import Exchanges, Kernel
from .rescue import Rescue
from .zeros import try_zeros


def finishers_for(batch: Batch) -> tuple[Check | None, list[Check]]:
    """The one that needs no iterate, if any, and those for each check in the order of their tries.

    A step that the caller gave gets only `try_zeros`.
    """
    finishers: list[Check] = [try_zeros]
    recognised = recognise(batch.run) if batch.settings.tuned else None
    if recognised is None:
        return None, finishers
    program, costs = recognised.program, Costs(recognised.program)
    kernel = Kernel(costs) if program.suits_kernel() else None
    finishers += [kernel] if kernel else []
    if program.fits_in_memory() and not program.has_fast_operator():
        finishers.append(Exchanges(len(batch), costs))
    if batch.settings.rescue and (program.fits_in_memory() or costs.nonzeros):
        finishers.append(Rescue(len(batch), costs))
    return kernel, finishers
