"""The package outside its checkout. Its dependencies are borrowed from the running Python."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import CHECKOUT


def call(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.slow
def test_a_copy_installed_from_git_runs(small_file, tmp_path):
    """pip builds a wheel on the way, so this checks what a wheel holds too."""
    leave_out = shutil.ignore_patterns(".*", "build", "runs", "*.egg-info", "__pycache__", "tests")
    shutil.copytree(CHECKOUT, "copy", ignore=leave_out)
    identity = "-c", "user.name=wsmimo", "-c", "user.email=wsmimo@localhost"
    for step in (["init"], ["add", "."], [*identity, "commit", "--message", "Copy"]):
        call("git", *step, cwd="copy")
    call(sys.executable, "-m", "venv", "--without-pip", "env")
    install = sys.executable, "-m", "pip", "--python", "env/bin/python", "install"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    call(*install, *offline, f"git+{(tmp_path / 'copy').as_uri()}", env=borrowing())
    shutil.rmtree("copy")
    (package,) = Path("env").glob("lib/*/site-packages/wsmimo")
    assert (package / "study/reports/templates/report.html").exists()
    assert "[scene]" in call("env/bin/wsmimo", "init", env=borrowing())

    # The checkout's compiled kernels serve for files of the same age, which saves half a minute.
    kernels = CHECKOUT / "radar" / "kernels"
    for source in kernels.glob("*.py"):
        shutil.copystat(source, package / "radar" / "kernels" / source.name)
    for compiled in kernels.glob("__pycache__/*.nb?"):
        shutil.copy(compiled, package / "radar" / "kernels" / "__pycache__")
    run = "env/bin/wsmimo", "run", small_file, "--json", "--no-report"
    assert json.loads(call(*run, env=borrowing()))["position_rmse_m"] < 0.5


def borrowing():
    """A folder on PYTHONPATH has its .pth files ignored, the editable install among them."""
    return os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}


def test_help_and_nodes_import_little():
    code = "import sys, wsmimo.launch.cli; print(*sys.modules)\n"
    code += "import wsmimo.launch.receiver, wsmimo.launch.local, wsmimo.nodes.synthetic\n"
    for_help, for_node = map(
        str.split, call(sys.executable, "-c", code + "print(*sys.modules)").splitlines()
    )
    assert "numpy" not in for_help
    assert not {"numba", "scipy", "matplotlib", "rich", "wsmimo.fusion"} & set(for_node)


def test_only_the_container_needs_posix():
    posix = re.compile(
        r"import (fcntl|pwd|resource)\b|os\.(pipe|fork|getuid|getgid|chown|killpg)\("
    )
    folders = "radar", "protocol", "nodes", "fusion", "study", "launch"
    sources = [path for folder in folders for path in (CHECKOUT / folder).rglob("*.py")]
    lines = [(path.name, line) for path in sources for line in path.read_text().splitlines()]
    assert {name for name, line in lines if posix.search(line) and "hasattr" not in line} == {
        "container.py"
    }
