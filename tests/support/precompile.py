"""Compiles the bytecode and the kernels once, so that the tests' many processes do not all do so at the same time."""

import compileall

from coverwatch.simulation.warm_up import warm_up
from tests.support.datasets.public import REPOSITORY

if __name__ == "__main__":
    for folder in ("alembic", "app", "monitor", "storage", "streaming"):
        compileall.compile_dir(REPOSITORY / folder, quiet=1)
    warm_up()
