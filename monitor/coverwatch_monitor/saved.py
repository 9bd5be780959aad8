"""The base class of everything that a checkpoint holds."""

import numpy as np
from msgspec import Struct


class SavedState(Struct, forbid_unknown_fields=True):
    """A part of the engine's state. Its field names are stored, so restoring one that was renamed is an error."""


class Cells(SavedState):
    """State whose tables have a row for each segment, and the same columns. Its flat arrays are its own to grow."""

    def grow(self, rows: int, columns: int) -> None:
        for name in self.__struct_fields__:
            if (table := getattr(self, name)).ndim > 1 and len(table) < rows:
                shape = columns, *table.shape[2:]
                extra = np.zeros((rows - len(table), *shape), table.dtype)
                setattr(self, name, np.concatenate([table.reshape(len(table), *shape), extra]))
