"""MATLAB files. A variable is named as in MATLAB: `data`, or `scn.scn` for a struct's field.

The field of a struct array, or a cell array, gives one row for each element.
"""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.radar.errors import InputError


def choose(name: str | None, names: Collection[str], what: str = "variable") -> str:
    """`name` if it is there, or the only one there is."""
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        problem = f"it has no {what} {name!r}" if name else f"recording.variable must name a {what}"
        raise InputError(f"{problem}; the ones there are: {', '.join(names) or 'none'}")
    return name


def open_matlab(path: Path, variable: str | None) -> Any:
    from scipy.io import matlab

    steps = variable.split(".") if variable else []
    with path.open("rb") as file:
        hdf5 = file.read(4) == b"\x89HDF" or matlab.matfile_version(file)[0] == 2
    if hdf5:
        return _open_hdf5(path, steps)
    name = choose(steps.pop(0) if steps else None, [entry[0] for entry in matlab.whosmat(path)])
    items = [matlab.loadmat(path, variable_names=[name])[name]]
    while steps or items[0].dtype.names:
        name = choose(steps.pop(0) if steps else None, items[0].dtype.names or (), "field")
        items = [element for item in items for element in item[name].ravel(order="F")]
    if items[0].dtype == object:
        items = [element for item in items for element in item.ravel(order="F")]
    return items[0] if len(items) == 1 else _rows(items)


def _rows(items: list[Any]) -> Any:
    if len({np.size(item) for item in items}) != 1:
        raise InputError("its elements differ in length, so they cannot be the rows of a matrix")
    return np.stack([np.ravel(item) for item in items])


@dataclass(frozen=True)
class _Dataset:
    """An HDF5 dataset as MATLAB shows it: axes reversed, and complex numbers joined."""

    stored: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[::-1])

    def __getitem__(self, key: tuple[slice | int, ...]) -> Any:
        part = self.stored[key[::-1]].T
        return part["real"] + 1j * part["imag"] if part.dtype.names else part


def _open_hdf5(path: Path, steps: list[str]) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError("a MATLAB v7.3 file needs the extra: pip install 'wsmimo[h5py]'") from None
    node = file = h5py.File(path, "r")
    while steps or isinstance(node, h5py.Group):
        names = [key for key in node if key[0] != "#"] if isinstance(node, h5py.Group) else []
        what = "variable" if node is file else "field"
        node = node[choose(steps.pop(0) if steps else None, names, what)]
    if h5py.check_ref_dtype(node.dtype):
        return _rows([_Dataset(file[reference])[()] for reference in node[()].ravel()])
    return _Dataset(node)
