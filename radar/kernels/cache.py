"""Where compiled kernels are kept, so that a stale or damaged one is never run.

Numba notices a change only to a kernel's own file, and trusts whatever it finds. So each kernel
gets a folder whose path holds a digest of all that decides its machine code. A checksum of the
folder is written last. Without the right one, the folder counts as empty.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numba
from filelock import FileLock
from llvmlite import binding

_SOURCES = Path(__file__).parent
_CHECKSUM = "checksum"


@cache
def cache_folder() -> Path | None:
    """In the first writable of NUMBA_CACHE_DIR, the source's folder and the user's cache."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    for root in filter(None, [numba.config.CACHE_DIR, _SOURCES / "__pycache__", home]):
        folder = Path(root, f"wsmimo-{_build()}").absolute()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _build() -> str:
    """A digest of this folder's source, which has the options too, the compiler and its target."""
    config = numba.config
    processor = config.CPU_NAME or binding.get_host_cpu_name()
    compiler = sys.version_info[:2], numba.__version__, config.BOUNDSCHECK, int(config.OPT)
    digest = hashlib.sha256(repr((compiler, processor, config.CPU_FEATURES)).encode())
    for path in sorted(_SOURCES.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def is_intact(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM).read_bytes() == _checksum(folder)
    except OSError:
        return False


def seal(folder: Path) -> None:
    (folder / _CHECKSUM).write_bytes(_checksum(folder))


def _checksum(folder: Path) -> bytes:
    contents = b"".join(path.read_bytes() for path in sorted(folder.glob("*/*.nb[ic]")))
    return hashlib.sha256(contents).hexdigest().encode()


@contextmanager
def caching_in(folder: Path) -> Iterator[None]:
    """Numba caches there what is defined meanwhile. Processes take turns, so only one compiles."""
    with FileLock(folder.with_suffix(".lock"), mode=0o666):
        if folder.exists() and not is_intact(folder):
            shutil.rmtree(folder)
        users_own, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield
        finally:
            numba.config.CACHE_DIR = users_own
