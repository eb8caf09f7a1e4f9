import os
import subprocess
import sys

import pytest
import torch

import torchadmm as ta

from . import consensus_worker
from .helpers import close, loopback


def test_two_processes_match_the_single_process_lasso(tmp_path):
    environment = loopback()
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={environment['MASTER_PORT']}"]
    command = [*launcher, consensus_worker.__file__, "solves", tmp_path]
    subprocess.run(command, env=os.environ | environment, check=True, timeout=120)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    A, y = consensus_worker.data()
    close(first[0][:3], ta.nn.Lasso(A, 3.0)(y[:3]), 1e-7)
    assert first[0][:3].equal(second[0][:3])
    assert first[1].equal(second[1])
    assert first[2].tolist() == second[2].tolist() == [0, 0, 0, ta.Status.NOT_FINITE]
    assert first[3] == 4 * 8
    for answer, iterations in zip(first[4], first[5], strict=True):
        close(answer[:3], first[0][:3], 1e-7)
        assert iterations.max() < 300


def test_a_cpu_tensor_in_an_nccl_group_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend", lambda group: "nccl")
    with pytest.raises(ValueError, match="NCCL, which cannot send CPU tensors"):
        ta.distributed.ConsensusADMM()._processes.total(torch.ones(2))


@pytest.mark.parametrize("scenario", ["dies", "hangs"])
@pytest.mark.slow
def test_losing_a_process_is_an_error(scenario, tmp_path):
    # Not under torchrun, which would itself end the survivor.
    command, environment = (
        [sys.executable, consensus_worker.__file__, scenario, tmp_path],
        loopback(),
    )
    survivor, other = (
        subprocess.Popen(
            command,
            env=os.environ | environment | {"WORLD_SIZE": "2", "RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    )
    try:
        output = survivor.communicate(timeout=50)[0]
    finally:
        for process in (survivor, other):
            process.kill()
            process.communicate()
    assert survivor.returncode == 3
    assert "lost contact" in output
