"""Array types, and the few array operations that every track shares."""

from typing import Any, TypeVar

import numpy as np
from msgspec import field
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Objects = NDArray[np.object_]
Array = TypeVar("Array", bound=NDArray[Any])


def empty(dtype: type, *row_shape: int) -> Any:
    """A state field that starts as an array without rows."""
    return field(default_factory=lambda: np.zeros((0, *row_shape), dtype))


def padded(array: Array, rows: int, fill: Any = 0) -> Array:
    """Return `array` with at least `rows` rows. State for each segment grows this way as segments appear."""
    if len(array) >= rows:
        return array
    extra = np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, extra])  # type: ignore[return-value]


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Divide, giving NaN where the denominator is zero. The views show NaN as null."""
    return np.true_divide(numerator, np.where(np.equal(denominator, 0), np.nan, denominator))


def run_starts(*sorted_keys: NDArray[Any]) -> Ints:
    """Return the positions at which any of the keys changes, from 0."""
    changed = np.zeros(len(sorted_keys[0]), bool)
    changed[:1] = True
    for key in sorted_keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)
