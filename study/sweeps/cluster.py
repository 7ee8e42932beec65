"""Trials on a Dask cluster, which may have no workers yet, or go away."""

import itertools
import logging
import time
from asyncio import CancelledError
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from wsmimo.radar.errors import InputError, RunError

_CONNECT_S = 10
_NO_WORKERS_S = 120  # As long as a centre waits for its first node.
_POLL_S = 0.05
_CHECK_S = 2  # Without a result for so long, the scheduler is asked how it is.
_QUEUED_PER_THREAD = 4

_KEPT = "the finished trials are kept, and the same command goes on from them"

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Cluster:
    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self._client, self._address, self._say = client, address, say

    def run(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        waiting, running = iter(items), list[Any]()
        threads, checked_s = self._threads(), time.monotonic()
        while True:
            with self._reaching():
                for item in itertools.islice(
                    waiting, max(_QUEUED_PER_THREAD * threads - len(running), 0)
                ):
                    running.append(self._client.submit(function, item, pure=False))
            if not running:
                return
            done = [future for future in running if future.done()]
            for future in done:
                running.remove(future)
                # A trial's own error is the user's to see; any other is the cluster's.
                if future.status == "error":
                    raise future.exception()
                with self._reaching():
                    outcome = future.result(_CONNECT_S)
                yield outcome
            if done:
                checked_s = time.monotonic()
            elif time.monotonic() - checked_s > _CHECK_S:
                threads, checked_s = self._threads(), time.monotonic()
            else:
                time.sleep(_POLL_S)

    def _threads(self) -> int:
        """Of all workers; it waits, and says so, while there are none."""
        for waited_s in range(_NO_WORKERS_S):
            with self._reaching():
                threads = self._client.sync(
                    self._client.scheduler.ncores, callback_timeout=_CONNECT_S
                )
            if threads:
                return int(sum(threads.values()))
            if not waited_s:
                self._say(
                    f"the Dask scheduler has no workers; waiting for `dask worker {self._address}`"
                )
            time.sleep(1)
        raise RunError(f"no worker joined {self._address} in {_NO_WORKERS_S} s; {_KEPT}")

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt):
            raise
        except (Exception, CancelledError):
            raise RunError(f"the Dask scheduler at {self._address} went away; {_KEPT}") from None


@contextmanager
def open_cluster(address: str, say: Callable[[str], None]) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs the extra: pip install 'wsmimo[dask]'") from None
    # Dask logs a traceback for each lost connection, where one message says all.
    for name in ("distributed", "distributed.client", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        yield Cluster(client, address, say)
    finally:
        with suppress(Exception):
            client.close(timeout=2)
