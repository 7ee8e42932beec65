"""One writer at a time in a result folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from wsmimo.radar.errors import InputError

LOCK_NAME = ".lock"


@contextmanager
def locked(folder: Path, what: str) -> Iterator[None]:
    """The system lifts the lock however its process ends. An error in writing names the folder."""
    lock = FileLock(folder / LOCK_NAME, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another {what} is writing to {folder}") from None
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(folder)
        raise
    finally:
        lock.release()
