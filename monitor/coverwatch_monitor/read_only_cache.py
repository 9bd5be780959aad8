"""Loading compiled kernels from a folder that cannot be written, as in the image. numba itself ignores it."""

from collections.abc import Callable
from typing import Any

from numba.core import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, UserProvidedCacheLocator
from numba.core.decorators import njit


class _Locator(UserProvidedCacheLocator):
    def ensure_cache_path(self) -> None:
        pass


class _Format(CompileResultCacheImpl):
    _locator_classes = [_Locator]


class _ReadOnlyCache(FunctionCache):
    """Loads a kernel from `NUMBA_CACHE_DIR`. What is not there is compiled, and kept only in memory."""

    _impl_class = _Format

    def save_overload(self, sig: Any, data: Any) -> None:
        pass


def with_read_only_cache(function: Callable[..., Any]) -> Any:
    """Return the function as a kernel with such a cache, if `NUMBA_CACHE_DIR` names an unwritable folder."""
    if not config.CACHE_DIR or UserProvidedCacheLocator.from_function(function, function.__code__.co_filename):  # type: ignore[attr-defined,no-untyped-call]
        return None
    jitted: Any = njit(nogil=True)(function)
    jitted._cache = _ReadOnlyCache(function)  # type: ignore[no-untyped-call]
    return jitted
