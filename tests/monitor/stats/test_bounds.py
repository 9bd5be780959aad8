"""numba checks no index unless told to, so the kernels' tests run once more with the checks compiled in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_kernels_stay_within_their_arrays(tmp_path):
    files = [
        Path(__file__).with_name(name) for name in ("test_kernels.py", "test_break_kernels.py", "test_onset_scan.py")
    ]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", *files, "-p", "no:cacheprovider"]
    checked = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
