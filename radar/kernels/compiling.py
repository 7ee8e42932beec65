"""Kernels: functions that Numba compiles, for one stated type of each argument."""

import logging
import multiprocessing
import pkgutil
import threading
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from wsmimo.radar.kernels.cache import cache_folder, caching_in, is_intact, seal

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and products fused, which lets loops use vector instructions. Infinity and
# NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,  # It would only lengthen compiling.
}
_ONE_AT_A_TIME = threading.Lock()  # `caching_in` changes a setting of the whole process.


class Kernel:
    """It is loaded or compiled at its first call, unless `load_kernels` came before."""

    def __init__(self, function: Callable[..., Any], argument_types: str) -> None:
        update_wrapper(self, function)
        self._function, self._signature = function, f"({argument_types},)"

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.compiled(*arguments)
        except SystemError as error:
            # Numba runs Python to hand back an array, and wraps what a signal raises in there.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None

    @cached_property
    def compiled(self) -> Any:
        if (root := cache_folder()) is None:
            _say("no folder for compiled kernels is writable: set NUMBA_CACHE_DIR to one that is")
        else:
            try:
                return self._cached_in(root / self._function.__name__)
            except OSError as error:
                _say(f"cannot keep compiled kernels in {root}: {error.strerror}")
        return numba.njit(self._signature, **_OPTIONS)(self._function)

    def _cached_in(self, folder: Path) -> Any:
        with _ONE_AT_A_TIME, caching_in(folder):
            if not is_intact(folder):
                _say("compiling wsmimo's kernels: this takes about half a minute, and happens once")
            folder.mkdir(exist_ok=True)
            compiled = numba.njit(self._signature, cache=True, **_OPTIONS)(self._function)
            if compiled.stats.cache_misses:
                seal(folder)
            return compiled


_KERNELS: list[Kernel] = []


def kernel(argument_types: str) -> Callable[[Function], Function]:
    """The types are in Numba's notation: `f8[:,::1]` is a C-ordered matrix of doubles."""

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        _KERNELS.append(Kernel(function, argument_types))
        return cast(Function, _KERNELS[-1])

    return decorate


def inlined(function: Function) -> Function:
    """A part of kernels, which sees their constants as constants."""
    return cast(Function, numba.njit(inline="always")(function))


@cache
def load_kernels() -> None:
    """Load or compile them all now, so that no CPI has to wait for one."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
    for one in _KERNELS:
        _ = one.compiled


@cache
def _say(text: str) -> None:
    if multiprocessing.parent_process() is None:
        logging.getLogger("wsmimo").warning(text)
