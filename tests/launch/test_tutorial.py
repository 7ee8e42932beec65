"""The commands of docs/tutorial.md, as a user would type them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import CHECKOUT

pytestmark = pytest.mark.slow


def test_the_tutorial():
    text = (CHECKOUT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", commands], capture_output=True, text=True, env=os.environ | path
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    assert all(
        Path(name).exists() for name in re.findall(r"`(\w+/\w+\.\w+)`", text) if ".venv" not in name
    )
    assert json.loads(Path("plan/plan.json").read_text())["position_rmse_m"] < 5
    assert json.loads(Path("replayed/summary.json").read_text())["detection_rate"] == 1
