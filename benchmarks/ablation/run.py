"""What each heuristic of `solve` gains, and whether a change has made any problem slower.

python -m benchmarks.ablation.run [--programs FOLDER] [--problems NAME...]
    the pinned problems
python -m benchmarks.ablation.run --rules [RULE...]
    each turned off by itself
python -m benchmarks.ablation.run --gains [RULE...] --programs FOLDER
    each on its own problem
python -m benchmarks.ablation.run --against CHECKOUT
    beside another version

FOLDER is as for maros_meszaros.py, and adds some of its QPs. Each contestant has a process of its
own, so that one's caches and allocator do not help another. They take turns, on one thread.
"""

import argparse
import contextlib
import multiprocessing
import os
import signal
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from benchmarks.ablation.rules import RULES, SHOWN_BY, SPARE_PAGE_FAULTS
from benchmarks.timing import header, row, seconds

WORTHWHILE = 1.15
"""A rule must gain this factor on some problem, or improve a status."""
_SUSPECT = 1.1
"""One run is enough to dismiss a smaller gain."""
_PAIRS = 15
"""Of runs, for a gain. One pair can be off by a third."""
_ROUNDS, _PATIENCE = 5, 8
"""A contestant is stopped after that many times the other's time."""
_LEAST_SECONDS = 3.0
"""Of a race. Five rounds of a short problem can all fall into one disturbance."""
_FRESH_PROCESSES = 6


class Result(NamedTuple):
    """The time includes the set-up, and is infinite if the run was stopped."""

    time: float
    iterations: float
    statuses: str


def _start(rules: Sequence[str], checkout: Path | None) -> None:
    if checkout is not None:
        sys.path.insert(0, str(checkout.resolve()))
    import torchadmm  # Only now, so that the checkout decides which.

    if checkout is not None:  # Its own benchmarks must not stand in for these.
        sys.path.pop(0)
        assert checkout.resolve() in Path(torchadmm.__file__).parents
    warnings.simplefilter("ignore")
    for rule in rules:
        for name, value in RULES[rule].items():
            mock.patch(f"torchadmm.{name}", value).start()
    signal.signal(signal.SIGALRM, _stop)
    for name in ("lasso path", "quantile regression"):  # They load what is imported lazily.
        _run(name, None, 60)


def _stop(*_: object) -> None:
    raise TimeoutError


def _names(folder: Path | None) -> list[str]:
    from benchmarks.ablation.problems import problems

    return list(problems(folder))


def _run(name: str, folder: Path | None, limit: float = 0) -> Result:
    import torch

    import torchadmm as ta
    from benchmarks.ablation.problems import problems

    torch.manual_seed(0)
    problem, tol, options = problems(folder)[name]()
    try:
        signal.setitimer(signal.ITIMER_REAL, limit)
        start = time.perf_counter()
        solution = ta.solve(problem, tol=tol, **options or {})
        took = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
    except (TimeoutError, TypeError):  # An older version may lack an option.
        return Result(float("inf"), float("nan"), "stopped")
    counts = Counter(ta.Status(code).name for code in solution.status.flatten().tolist())
    statuses = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
    return Result(took, float(solution.iterations.double().mean()), statuses)


class Contestant(NamedTuple):
    process: ProcessPoolExecutor
    folder: Path | None

    def run(self, name: str, limit: float = 0) -> Result:
        return self.process.submit(_run, name, self.folder, limit).result()

    def names(self) -> list[str]:
        return self.process.submit(_names, self.folder).result()


@contextlib.contextmanager
def contestant(
    folder: Path | None, *rules: str, checkout: Path | None = None
) -> Iterator[Contestant]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _start, (rules, checkout)) as process:
        yield Contestant(process, folder)


def in_turns(name: str, least: int, *contestants: Contestant) -> list[list[Result]]:
    rounds: list[list[Result]] = []
    while len(rounds) < least or sum(r.time for turn in rounds for r in turn) < _LEAST_SECONDS:
        rounds.append([each.run(name) for each in contestants])
    return rounds


def best_in_turns(name: str, *contestants: Contestant) -> list[Result]:
    """The fastest run of each, which other work on the machine has disturbed least."""
    return [min(results) for results in zip(*in_turns(name, _ROUNDS, *contestants), strict=True)]


def pinned(ours: Contestant, names: list[str]) -> None:
    header("problem", "mean iterations", "time", "statuses")
    for name in names:
        (result,) = best_in_turns(name, ours)
        row(name, f"{result.iterations:,.0f}", seconds(result.time), result.statuses)


def against(ours: Contestant, names: list[str], checkout: Path) -> None:
    header("problem", "mean iterations", "theirs", "time over theirs", "statuses", "theirs")
    with contestant(ours.folder, checkout=checkout) as theirs:
        for name in names:
            new, old = best_in_turns(name, ours, theirs)
            counts = (f"{result.iterations:,.0f}" for result in (new, old))
            row(name, *counts, f"{new.time / old.time:.2f}", new.statuses, old.statuses)


def ablate(ours: Contestant, names: list[str], rules: list[str]) -> None:
    usual = {name: min(ours.run(name) for _ in range(2)) for name in names}
    header("rule", "time without it, over the time with it", "other statuses without it")
    for rule in rules:
        gains, changed = {}, []
        with contestant(ours.folder, rule) as without:
            for name in names:
                result = without.run(name, _PATIENCE * usual[name].time + 0.2)
                if result.statuses not in (usual[name].statuses, "stopped"):
                    changed.append(f"{name}: {result.statuses}")
                elif (gain := result.time / usual[name].time) > _SUSPECT:
                    gains[name] = gain
            # Only the largest are reported, so only those need a fair race.
            likely = sorted(gains, key=gains.__getitem__, reverse=True)[:4]
            gains = {name: _gain(name, ours, without, gains[name]) for name in likely}
        shown = sorted(gains, key=gains.__getitem__, reverse=True)[:3]
        cells = [f"{name} {_described(gains[name])}" for name in shown if gains[name] >= WORTHWHILE]
        row(rule, "; ".join(cells) or "no gain", "; ".join(changed))


def each_gain(whole: Contestant, without_kernel: Contestant, rules: list[str]) -> None:
    """ADMM's rules are measured without the kernel, as on a GPU, or it would end their problems."""
    header("rule", "problem", "without it")
    for rule in rules:
        name = SHOWN_BY[rule]
        ours, also = (whole, []) if "kernel" in rule else (without_kernel, ["kernel"])
        if rule in SPARE_PAGE_FAULTS:
            row(rule, name, _described(_median_gain(name, rule, ours.folder)))
            continue
        usual = min(ours.run(name) for _ in range(2))
        with contestant(ours.folder, rule, *also) as without:
            result = without.run(name, _PATIENCE * usual.time + 0.2)
            if result.statuses not in (usual.statuses, "stopped"):
                row(rule, name, f"ends as {result.statuses}")
            else:
                row(rule, name, _described(_gain(name, ours, without, result.time / usual.time)))


def _gain(name: str, ours: Contestant, without: Contestant, first: float) -> float:
    if first > 3:  # One more run tells that from a disturbance.
        usual = ours.run(name).time
        if (again := without.run(name, _PATIENCE * usual + 0.2).time / usual) > 3:
            return min(first, again)
    # Neighbouring runs share the machine's drift, so their ratio is free of most of it.
    pairs = in_turns(name, _PAIRS, ours, without)
    return statistics.median(result.time / usual.time for usual, result in pairs)


def _median_gain(name: str, rule: str, folder: Path | None) -> float:
    """Over fresh processes, with every core."""
    times: dict[str | None, list[float]] = {None: [], rule: []}
    with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(os.cpu_count())):
        for _ in range(_FRESH_PROCESSES):
            for turned_off, taken in times.items():
                with contestant(folder, "kernel", *filter(None, [turned_off])) as fresh:
                    taken += [fresh.run(name).time for _ in range(_ROUNDS)]
    return statistics.median(times[rule]) / statistics.median(times[None])


def _described(gain: float) -> str:
    return f"over {_PATIENCE}" if gain > _PATIENCE else f"{gain:.2g}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--programs", type=Path, metavar="FOLDER")
    parser.add_argument("--problems", nargs="+", metavar="NAME")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--rules", nargs="*", choices=list(RULES), metavar="RULE")
    mode.add_argument("--gains", nargs="*", choices=list(RULES), metavar="RULE")
    mode.add_argument("--against", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with contestant(options.programs) as current:
        chosen = options.problems or current.names()
        if options.against:
            against(current, chosen, options.against)
        elif options.gains is not None:
            with contestant(options.programs, "kernel") as without_kernel:
                each_gain(current, without_kernel, options.gains or list(RULES))
        elif options.rules is not None:
            ablate(current, chosen, options.rules or list(RULES))
        else:
            pinned(current, chosen)
