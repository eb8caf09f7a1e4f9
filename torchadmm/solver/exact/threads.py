"""Spreads a batch over as many threads as torch is given."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

from ..._support.torch_internals import openmp_team

_CHUNKS_FOR_EACH_THREAD = 8
"""Samples differ in their work, so a thread that is done takes another chunk."""
_WORTH_THREADS = 2000
"""Entries of all samples. With fewer, waking a thread takes as long as the work."""
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


def in_chunks(solve: Callable[[int, int], None], samples: int, size: int) -> None:
    """Call `solve(first, last)` until all samples, of this size each, are covered."""
    threads = min(torch.get_num_threads(), samples)
    if threads < 2 or samples * size < _WORTH_THREADS:
        solve(0, samples)
        return
    length = -(-samples // (_CHUNKS_FOR_EACH_THREAD * threads))
    firsts, errors = iter(range(0, samples, length)), list[BaseException]()

    def work(_: object) -> None:
        try:
            while not errors and (first := next(firsts, None)) is not None:
                solve(first, min(first + length, samples))
        except BaseException as error:  # An interrupt too, which must stop the others.
            errors.append(error)

    # After each operation torch's threads spin for milliseconds, and would take the cores from any
    # others. So they do the work, except in a forked process, which has lost them.
    if openmp_team() is not None and os.getpid() == _FIRST_PROCESS:
        openmp_team()(_TASK(work), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if errors:
        raise errors[0]
