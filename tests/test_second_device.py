import subprocess
import sys
from pathlib import Path

import pytest

from .zoo import traceable


@pytest.mark.slow
@traceable
def test_the_contract_on_an_emulated_gpu():
    # The emulation changes torch for the whole process.
    command = [sys.executable, "-m", "pytest", "--quiet", "tests/on_second_device.py"]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:]
