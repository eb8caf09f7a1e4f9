"""Reading a CSV of 100,000 × 250, beside numpy.loadtxt. Each reader gets a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import header, row

MEASURE = """
import sys, time, numpy
from pathlib import Path
from torchadmm_training import read_array

def memory(kind):
    return int(Path("/proc/self/status").read_text().split(kind)[1].split()[0]) / 2**20

path, before, start = sys.argv[1], memory("VmRSS:"), time.perf_counter()
{}
print(time.perf_counter() - start, memory("VmHWM:") - before)
"""
READERS = {"`read_array`": "read_array(path)", "`loadtxt`": "numpy.loadtxt(path, delimiter=',')"}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path, part = Path(folder, "a.csv"), Path(folder, "part.csv")
        np.savetxt(part, np.random.default_rng(0).standard_normal((1000, 250)), delimiter=",")
        path.write_bytes(part.read_bytes() * 100)
        header("reader", "seconds", "GiB")
        for name, call in READERS.items():
            output = subprocess.check_output([sys.executable, "-c", MEASURE.format(call), path])
            row(name, *(f"{float(value):.2f}" for value in output.split()))
