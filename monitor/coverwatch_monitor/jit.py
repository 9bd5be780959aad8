"""The decorator for numba kernels. It imports numba only when a kernel is first called, since that is slow."""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile a function on first use. A kernel calls only kernels of its own file: the cache sees no others change."""
    return cast(Function, update_wrapper(_Kernel(function), function))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        with _loading:
            if self._compiled is None:
                # All of the file's kernels at once, since numba must find its own objects where one calls another.
                module = self._function.__globals__
                for name, found in list(module.items()):
                    if isinstance(found, _Kernel) and found._function.__globals__ is module:
                        module[name] = found._compiled = _jitted(found._function)
        assert self._compiled is not None
        return self._compiled(*arguments)


def _jitted(function: Callable[..., Any]) -> Any:
    from numba.core.decorators import njit

    from coverwatch_monitor.read_only_cache import with_read_only_cache

    try:
        return with_read_only_cache(function) or njit(cache=True, nogil=True)(function)
    except RuntimeError:  # no writable cache folder
        return njit(nogil=True)(function)
