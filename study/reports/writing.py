"""report.html for a folder, whether it holds a run or a sweep."""

from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.study.reports.run import run_report
from wsmimo.study.reports.sweep import sweep_report
from wsmimo.study.sweeps.folder import MANIFEST


def write_report(folder: Path) -> Path:
    """For the folder of a run or of a sweep."""
    try:
        return sweep_report(folder) if (folder / MANIFEST).exists() else run_report(folder)
    except (KeyError, IndexError) as error:
        raise InputError(
            f"a file in {folder} is not as wsmimo wrote it: it lacks {error}"
        ) from None
