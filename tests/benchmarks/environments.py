"""Virtual environments for the tools Coverwatch is compared with, which stay out of its own dependencies."""

import os
import subprocess
import sys
from pathlib import Path

ENVIRONMENTS = Path(__file__).resolve().parents[2] / ".cache" / "rivals"
_NUMERICS = ("numpy==2.4.6", "pandas==2.3.3", "scikit-learn==1.9.1", "scipy==1.17.1", "statsmodels==0.15.0")
EVIDENTLY = ("evidently==0.7.23", *_NUMERICS)
NANNYML = ("nannyml==0.13.1", *_NUMERICS)


def python_for(name, *requirements):
    """The interpreter of the environment `name`, which is created on first use."""
    scripts = ENVIRONMENTS / name / "bin"
    if not (scripts / "pip").exists():
        subprocess.run([sys.executable, "-m", "venv", scripts.parent], check=True)
    # Pins already met cost no download, and a changed pin or an interrupted install is put right.
    install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", *requirements]
    subprocess.run([scripts / "python", *install], check=True, stdout=sys.stderr)
    return scripts / "python"


def without_telemetry():
    """Environment variables for a rival's process: Evidently reads the first switch, NannyML the second."""
    return os.environ | {"DO_NOT_TRACK": "1", "NML_DISABLE_USAGE_LOGGING": "1"}
