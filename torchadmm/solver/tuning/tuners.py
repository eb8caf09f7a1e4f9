"""The tuners. Each is called after every check, and may change the penalty or the state."""

from ...structure import has_objective, is_convex_problem
from ..batch import Batch, Check
from .acceleration import Acceleration
from .penalty import Balancing, Stiffening, estimate_penalty, is_adapted, upload_penalty
from .precision import raise_precision


def tuners_for(batch: Batch) -> list[Check]:
    """In the order in which they run. A step that the caller gave keeps its parameters."""
    problem = batch.run.problem
    if not is_adapted(batch.step, batch.settings) or not has_objective(problem):
        return [raise_precision] if has_objective(problem) else []
    if not is_convex_problem(problem):
        return [Stiffening(batch), upload_penalty, raise_precision]
    acceleration: list[Check] = [Acceleration()] if batch.settings.tuned else []
    return [estimate_penalty, Balancing(batch), *acceleration, upload_penalty, raise_precision]
