"""Scenario files: reading, overriding, explaining what is wrong, and writing."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import BaseModel, ValidationError

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.schema import FORMAT, Scenario
from wsmimo.radar.scenario.site_table import read_site_table
from wsmimo.radar.scenario.text import read_text

BUILT_IN = ("default", "paper")

Document = dict[str, Any]


def built_in_text(name: str) -> str:
    """The commented TOML of a built-in scenario."""
    if name.lower() not in BUILT_IN:
        raise InputError(f"no built-in scenario {name!r}; there are {' and '.join(BUILT_IN)}")
    file = resources.files("wsmimo.radar.scenario") / "built_in" / f"{name.lower()}.toml"
    return file.read_text(encoding="utf-8")


def load_scenario(
    source: str | Path = "default", overrides: Mapping[str, object] | None = None
) -> Scenario:
    """Read a scenario file or a built-in one; `overrides` maps "section.key" to a value."""
    path = Path(source)
    if str(source).lower() in BUILT_IN and not path.is_file():
        text = built_in_text(str(source))
    elif path.exists():
        text = read_text(path)
    else:
        raise InputError(f"{source}: no such file, and no built-in ({', '.join(BUILT_IN)})")
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}{_quoted(text, error)}") from None
    document.setdefault("name", path.stem)
    return _validate(document, overrides or {}, path.absolute().parent, f"{source}: ")


def override(scenario: Scenario, overrides: Mapping[str, object]) -> Scenario:
    """A copy with keys such as "scene.snr_db" or "scene.targets.0.amplitude" replaced."""
    return _validate(scenario.model_dump(exclude_none=True), overrides, Path.cwd(), "")


def dump_scenario(scenario: Scenario) -> str:
    """TOML that loads back to the same scenario."""
    return tomli_w.dumps(scenario.model_dump(exclude_none=True))


def _quoted(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    return ": " + ascii(text.split("\n")[int(found[1]) - 1].strip()[:80]) if found else ""


def _validate(
    document: Document, overrides: Mapping[str, object], folder: Path, prefix: str
) -> Scenario:
    for key, value in overrides.items():
        _assign(document, key, value)
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{prefix}format {version} needs a newer wsmimo; this one reads {FORMAT}")
    _resolve_paths(document, folder)
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing: the misspelling is the cause.
        first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
        raise InputError(prefix + _explain(first)) from None


def _assign(document: Document, key: str, value: object) -> None:
    *parents, last = steps = re.findall(r"[^.\[\]]+", key) or [key]
    node: Any = document
    try:
        for step in parents:
            node = node[int(step)] if isinstance(node, list) else node.setdefault(step, {})
        if value is None and isinstance(node, dict):
            node.pop(last, None)
        else:
            node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"cannot set {'.'.join(steps)}: the scenario has no such place") from None


def _resolve_paths(document: Document, folder: Path) -> None:
    def absolute(path: object, base: str) -> object:
        if isinstance(path, list):
            return [absolute(item, base) for item in path]
        return str(Path(base) / Path(path).expanduser()) if isinstance(path, str) else path

    for name in ("waveform", "recording", "sites"):
        section = document.get(name)
        if isinstance(section, dict) and "path" in section:
            section["path"] = absolute(section["path"], str(folder))
    sites = document.get("sites")
    if isinstance(sites, dict) and isinstance(sites.get("path"), str):
        if "transmitters" in sites or "receivers" in sites:
            raise InputError(
                "sites.path replaces transmitters and receivers: give one or the other"
            )
        sites.update(read_site_table(Path(sites.pop("path"))))


def _known_keys(annotation: Any = Scenario, prefix: str = "") -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from _known_keys(field.annotation, f"{prefix}{name}.")
    for argument in get_args(annotation):
        yield from _known_keys(argument, prefix)


def _nearest(key: str) -> str:
    known = [*_known_keys(), "sites.path"]
    parent, _, leaf = re.sub(r"\.\d+", "", key.lower()).rpartition(".")
    siblings = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == parent}
    anywhere = {k.rpartition(".")[2]: k for k in known}
    for choices, cutoff in ((siblings, 0.8), (anywhere, 0.9), (siblings, 0.0)):
        if close := difflib.get_close_matches(leaf, choices, 1, cutoff):
            return f"; did you mean {choices[close[0]]}?"
    return ""


def _explain(error: Mapping[str, Any]) -> str:
    steps = [str(step) for step in error["loc"]]
    # Locations include the names of a union's members, which are not keys.
    key = ".".join(s for s in steps if not re.fullmatch(r"<.*|.*\[.*|str|constrained-.*", s))
    if error["type"] == "extra_forbidden":
        return f"unknown key {key}{_nearest(key)}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    rule = re.sub(r"^(Input|List) should", "must", error["msg"]).replace(" after validation", "")
    return f"{key} = {repr(error['input'])[:60]}: {rule}"
