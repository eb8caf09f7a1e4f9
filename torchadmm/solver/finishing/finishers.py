"""The finishers. Each is called at every check, and offers its answers through `propose`."""

from ..._support.parts import is_self_contained
from ..batch import Batch, Check
from .costs import Costs
from .polishing import Polishing
from .rescue import Rescue
from .structure import can_be_dense, structure_of
from .working_set import WorkingSet, has_columns
from .zeros import try_zeros

_LARGEST_SPARSE = 200
"""Variables, of a sparse problem for which a dense solve on the active set is still cheap."""


def finishers_for(batch: Batch) -> list[Check]:
    """In the order in which they are tried. A step that the caller gave gets only the first."""
    finishers: list[Check] = [try_zeros]
    run = batch.run
    known = batch.settings.tuned and is_self_contained(run.problem)
    structure = structure_of(run) if known else None
    if structure is None:
        return finishers
    costs, dense = Costs(run, structure), can_be_dense(run, structure)
    if dense and not (costs.nonzeros and costs.size > _LARGEST_SPARSE):
        finishers.append(Polishing(len(batch), costs))
    elif has_columns(run):
        finishers.append(WorkingSet())
        batch.checks_at_once = True
    if batch.settings.rescue and (dense or costs.nonzeros):
        finishers.append(Rescue(len(batch), costs))
    return finishers
