"""Compiles the bytecode and the kernels once, so that the tests' many processes do not all do so at the same time."""

import compileall

from coverwatch_storage.ledger.attribute_parser import read_columns
from tests.support.datasets.public import REPOSITORY
from tests.support.engine_record import current_record


def load_kernels():
    """Call the kernels that a daemon needs, which compiles them or reads them from numba's cache."""
    current_record()
    read_columns(b"[1]", 1, [0], {})


if __name__ == "__main__":
    for folder in ("alembic", "app", "monitor", "storage", "streaming"):
        compileall.compile_dir(REPOSITORY / folder, quiet=1)
    load_kernels()
