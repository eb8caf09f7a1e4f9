"""Picks the parts of the loop that suit a problem. Each is called at every check."""

from ..steps import LinearizedADMM
from ..structure import has_objective, is_convex_problem
from .batch import Batch, Check
from .exact.costs import Costs
from .exact.recognition import recognise
from .exact.working_set import suits_descent
from .finishing.active_set import Exchanges, Kernel, by_descent
from .finishing.certificates import CertificateSearch, can_be_certified
from .finishing.rescue import Rescue
from .finishing.zeros import try_zeros
from .stopping.infeasibility import LeastResidual
from .stopping.rules import (
    converged,
    crossed_bounds,
    diverged,
    iteration_limit,
    not_finite,
    precision_limit,
)
from .tuning.acceleration import Acceleration
from .tuning.penalty import Balancing, Raising, damp, estimate_penalty, is_adapted, upload_penalty
from .tuning.precision import raise_precision


def finishers_for(batch: Batch) -> tuple[Check | None, list[Check]]:
    """The kernel, if it suits the problem, and all finishers in the order in which they try.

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
    descent = by_descent if suits_descent(program, batch.settings.rescue) else None
    return kernel or descent, finishers


def rules_for(batch: Batch) -> list[Check]:
    """In order of precedence."""
    rules: list[Check] = [crossed_bounds, converged, not_finite]
    rules += [CertificateSearch(len(batch))] if can_be_certified(batch) else []
    rules += [diverged]
    rules += [] if batch.run.problem._is_completion else [LeastResidual(len(batch))]
    return [*rules, precision_limit, iteration_limit]


def tuners_for(batch: Batch) -> list[Check]:
    """In the order in which they run. A step that the caller gave keeps its parameters."""
    problem = batch.run.problem
    if not is_adapted(batch.step, batch.settings) or not has_objective(problem):
        return [raise_precision] if has_objective(problem) else []
    if not is_convex_problem(problem):
        return [Raising(batch), upload_penalty, raise_precision]
    if batch.settings.tuned and isinstance(batch.step, LinearizedADMM):
        return [damp, upload_penalty, raise_precision]
    acceleration: list[Check] = [Acceleration()] if batch.settings.tuned else []
    return [estimate_penalty, Balancing(batch), *acceleration, upload_penalty, raise_precision]
