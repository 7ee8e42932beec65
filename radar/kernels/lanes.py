"""Lanes: a few numbers that the processor handles in one instruction.

Numba vectorises only long, plain loops. The loops over entries are short and indexed, so they say
what to do side by side. `load` gives lanes, which take `+`, `-` and a number's `*`, and `store`
puts them back. The functions here say what each step means, and run under NUMBA_DISABLE_JIT=1.
Compiled kernels get those of intrinsics.py in their place.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from wsmimo.radar.kernels import intrinsics


def _compiled_as(intrinsic: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda plain: plain if numba.config.DISABLE_JIT else intrinsic


class _Lanes(np.ndarray[Any, Any]):
    """A value, as in compiled code: `+=` makes a new one, and leaves other names for it alone."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]


def _span(array: Any, start: int, count: int) -> Any:
    if not 0 <= int(start) <= array.size - count:
        raise IndexError("lanes reach beyond their array")
    return array.reshape(-1)[int(start) : int(start) + count]


@_compiled_as(intrinsics.load)
def load(array: Any, start: int, count: int) -> Any:
    """`count` elements of a contiguous array, from a flat index on. `count` is a constant."""
    return _span(array, start, count).copy().view(_Lanes)


@_compiled_as(intrinsics.store)
def store(array: Any, start: int, lanes: Any) -> None:
    _span(array, start, len(lanes))[:] = lanes


@_compiled_as(intrinsics.power)
def power(lanes: Any, scales: Any) -> Any:
    return scales * (lanes.real**2 + lanes.imag**2)


@_compiled_as(intrinsics.quarter_turn)
def quarter_turn(lanes: Any) -> Any:
    return 1j * lanes


@_compiled_as(intrinsics.greater)
def greater(first: Any, second: Any) -> Any:
    return np.where(first > second, first, second)
