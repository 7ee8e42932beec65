"""The progress of a run: tables that are redrawn on a terminal, or plain lines in a pipe."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import starmap

from rich.console import Group
from rich.live import Live

from wsmimo.fusion.io.json_files import Json
from wsmimo.launch.terminal.console import render_table, say, stderr_console
from wsmimo.protocol.accounting.message_bytes import kbps
from wsmimo.radar.wording import counted
from wsmimo.study.reports import tables
from wsmimo.study.reports.tables import Table, data_rate, number
from wsmimo.study.results.run import Run

_REDRAW_S = 0.5  # More frequent drawing slows the run: it costs as much as a sparsely sampled CPI.
_LINE_S = 10.0  # The longest gap between plain lines, while CPIs are being fused.
_MAX_ROWS, _NAME_WIDTH = 12, 28  # These keep the tables within one screen of 80 columns.
_MAX_FAULTS = 3  # Faulty receivers that a plain line names.


@contextmanager
def open_live_view(run: Run, expected: int | None) -> Iterator[Callable[[], None]]:
    """Show a run's progress on stderr, and yield a function to call after each CPI.

    `expected` is the run's number of CPIs, or None if it has no end.
    """
    shown_s, shown_tenth = -math.inf, -1

    def refresh() -> None:
        nonlocal shown_s, shown_tenth
        now, tenth = time.monotonic(), 10 * run.summary.elapsed_cpis // expected if expected else 0
        is_last = shown_tenth < tenth == 10
        if stderr_console.is_terminal and (now > shown_s + _REDRAW_S or is_last):
            grids = map(render_table, _tabulate_latest(run))
            view.update(Group(_describe_progress(run, expected), "", *grids), refresh=True)
        elif not stderr_console.is_terminal and (
            now > shown_s + _LINE_S or shown_tenth < tenth <= 10
        ):
            say(_describe_progress(run, expected) + _describe_faults(run))
        else:
            return
        shown_s, shown_tenth = now, tenth

    view = Live(console=stderr_console, auto_refresh=False, transient=True, redirect_stdout=False)
    with view if stderr_console.is_terminal else nullcontext():
        yield refresh


def _describe_progress(run: Run, expected: int | None) -> str:
    """Return one line with the CPIs done, the targets and tracks, the data rate and the speed."""
    assert run.latest is not None
    done, fused = run.summary.elapsed_cpis, run.latest
    total = f"/{max(done, expected)}" if expected else ""
    parts = [f"CPIs: {done}{total}", counted(len(fused.targets), "target")]
    if fused.tracks is not None:
        parts.append(counted(len(fused.tracks), "track"))
    if sent := run.log.totals.bytes["samples"]:
        parts.append(data_rate(_mean_kbps(run, sent)))
    if run.real_time_factor:
        parts.append(f"real-time factor {run.real_time_factor:.2f}")
    return ", ".join(parts)


def _describe_faults(run: Run) -> str:
    """List the latest CPI's first few faulty receivers, to append to the progress line."""
    assert run.latest is not None
    receivers = [health for health in run.latest.receivers if health.faults]
    text = "".join(f", receiver {r.node}: {r.status}" for r in receivers[:_MAX_FAULTS])
    return f"{text}, and more faults" if len(receivers) > _MAX_FAULTS else text


def _mean_kbps(run: Run, sent: int) -> float:
    """Convert the `sent` bytes of a run so far to a mean data rate, in the radar's time."""
    return kbps(sent / run.log.totals.cpis_sent(run.summary.cpis), run.system.cpi_s)


def _format_state(index: int, state: Json) -> list[str]:
    """Return the table row of an estimate or a track. An estimate is numbered by its `index`."""
    velocity = state["velocity_mps"]
    return [
        str(state.get("id", index)),
        tables.format_vector(state["position_m"], tables.predict_errors(state)[0], "m"),
        number(None if velocity is None else math.hypot(*velocity), "m/s"),
        "coasting" if state.get("misses") else "ambiguous" if state["ambiguous"] else "-",
    ]


def _tabulate_latest(run: Run) -> list[Table]:
    """Tabulate the latest CPI's tracks or estimates, and its receivers, faulty ones first."""
    assert run.latest is not None and run.summary.last is not None
    states = run.summary.last["targets"] if run.last_tracks is None else run.last_tracks
    receivers = sorted(run.latest.receivers, key=lambda health: not health.faults)[:_MAX_ROWS]
    rows = []
    for health in receivers:
        name = run.system.receiver_label(health.node)[:_NAME_WIDTH]
        lacks_echo = run.latest.targets and health.snr_db is None and not health.faults
        lacks_echo = lacks_echo and run.system.has_samples  # A list need not state an SNR.
        load = number(_mean_kbps(run, run.log.totals.node_bytes[health.node]))
        rows.append([name, "no echo" if lacks_echo else health.status, number(health.snr_db), load])
    state_rows = list(starmap(_format_state, enumerate(states[:_MAX_ROWS])))
    return [
        Table("", state_rows, ["Id", "Position", "Speed", "Flags"]),
        Table("", rows, ["Receiver", "Health", "SNR (dB)", "kbit/s"]),
    ]
