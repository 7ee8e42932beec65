"""Result folders, and the scenario that each holds. Results are never overwritten."""

import shutil
import time
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.loading import dump_scenario, load_scenario
from wsmimo.radar.scenario.schema import Scenario


def check_unused(folder: Path | None) -> None:
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} is not empty, and results are never overwritten: choose another --out"
        )


def new_folder(folder: Path | None, stem: str) -> Path:
    """`folder` if it is unused, or a new one under runs/."""
    check_unused(folder)
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            return folder
        name, attempt = f"runs/{stem}-{time.strftime('%Y%m%d-%H%M%S')}", 0
        while True:
            folder = Path(f"{name}-{attempt}" if attempt else name)
            try:
                folder.mkdir(parents=True)
                return folder
            except FileExistsError:
                attempt += 1
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def store_scenario(folder: Path, scenario: Scenario) -> None:
    """With its code file, so that the folder opens wherever it is moved."""
    if scenario.waveform.path:
        if Path(scenario.waveform.path).resolve() != (folder / "waveform.npy").resolve():
            shutil.copyfile(scenario.waveform.path, folder / "waveform.npy")
        waveform = scenario.waveform.model_copy(update={"path": "waveform.npy"})
        scenario = scenario.model_copy(update={"waveform": waveform})
    # Replaced in one step, because a node may be reading it.
    (folder / "scenario.new").write_text(dump_scenario(scenario), encoding="utf-8")
    (folder / "scenario.new").replace(folder / "scenario.toml")


def stored_scenario(folder: Path) -> Scenario:
    if not (folder / "scenario.toml").is_file():
        raise InputError(f"{folder} is no run's folder: it has no scenario.toml")
    return load_scenario(folder / "scenario.toml")
