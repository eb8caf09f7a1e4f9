import gc
import os

import pytest
import torch

import torchadmm as ta

# The tests are small, and run in several processes. Those that they start get one thread too.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_configure(config):
    if config.getoption("device").startswith("cuda") and not torch.cuda.is_available():
        raise pytest.UsageError("there is no CUDA GPU here")


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks through all of torch and every test case.


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(torch=torch, ta=ta, fn=ta.functions)


@pytest.fixture
def device(request):
    name = request.config.getoption("device")
    if name != "emulated":
        yield torch.device(name)
        return
    # Not at the top: the emulation changes torch for the whole process.
    from benchmarks.emulated_device import DEVICE, emulated

    with emulated():
        yield DEVICE


def pytest_addoption(parser):
    parser.addoption("--full-length", action="store_true", help="of the manual's trainings")
    parser.addoption("--device", default="cpu", help='a device of torch, or "emulated"')
