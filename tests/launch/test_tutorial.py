"""The commands of docs/tutorial.md, as a user would type them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import CHECKOUT, DATA, lines_of, needs_data

pytestmark = pytest.mark.slow

SYNTHETIC, MEASURED = (CHECKOUT / "docs" / "tutorial.md").read_text("utf-8").split("## 7.")


def follow(text):
    """Runs that text's commands, checks that the files which it names exist, and gives stderr."""
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", commands], capture_output=True, text=True, env=os.environ | path
    )
    assert done.returncode == 0, done.stderr
    assert all(
        Path(name).exists() for name in re.findall(r"`(\w+/\w+\.\w+)`", text) if ".venv" not in name
    )
    return done.stderr


@needs_data
def test_its_real_board():
    shutil.copy(DATA / "sirad" / "giulioCammina.json", ".")
    shutil.copy(CHECKOUT / "examples" / "sirad.toml", ".")
    follow(MEASURED)
    found = [one for line in lines_of("board") for one in line["targets"]]
    assert len(found) > 0.9 * len(lines_of("board"))
    assert all(one["ambiguous"] for one in found)


def test_the_tutorial():
    assert "warning" not in follow(SYNTHETIC)
    assert json.loads(Path("plan/plan.json").read_text())["position_rmse_m"] < 5
    assert json.loads(Path("replayed/summary.json").read_text())["detection_rate"] == 1
