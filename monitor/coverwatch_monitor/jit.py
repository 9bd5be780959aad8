"""The decorator for numba kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core.decorators import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use. A kernel calls only kernels of its own file, as the cache sees no others change."""
    try:
        return cast(Function, njit(cache=True, nogil=True)(function))
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return cast(Function, njit(nogil=True)(function))
