"""Numba's compiler, with a cache that survives a read-only install, and a word to the user."""

import logging
import multiprocessing
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and products fused, which lets loops use vector instructions. Infinity and
# NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,  # It would only lengthen compiling.
}


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own, with two changes. Where a release of Numba does not suit them, they lapse."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without first importing the whole compiler, which takes a fifth of a run's start."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            return super().load_overload(signature, context)

    def _index_key(self, *arguments: Any) -> Any:
        """Numba sees a change only to a kernel's own file, but all of them rest on the lanes."""
        return super()._index_key(*arguments), _lanes_checksum()


@cache
def _lanes_checksum() -> int:
    return zlib.crc32(Path(__file__).with_name("lanes.py").read_bytes())


def kernel(function: Function) -> Function:
    """Compiled at its first call. Numba keeps that beside the source, or in the user's cache."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        _say("no folder for compiled kernels is writable: set NUMBA_CACHE_DIR to one that is")
        return cast(Function, numba.njit(**_OPTIONS)(function))
    compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A part of kernels in the same file, which sees their constants as constants."""
    return cast(Function, numba.njit(inline="always")(function))


@cache
def _say(text: str) -> None:
    if multiprocessing.parent_process() is None:
        logging.getLogger("wsmimo").warning(text)


class _Notice(event.Listener):  # type: ignore[misc]
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(__package__):
            _say("compiling wsmimo's kernels: this takes about half a minute, and happens once")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
