"""From the text of options to a scenario."""

import tomllib
from collections.abc import Mapping
from typing import Any

from wsmimo.nodes.source import with_window
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.loading import load_scenario
from wsmimo.radar.scenario.schema import OPTION_KEYS, Scenario

_KEYS = OPTION_KEYS | {"link_kbps": "link.kbps", "cpis": "run.cpis", "seed": "run.seed"}


def parse_value(text: str) -> object:
    """A TOML value, or a number as people type it, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text.strip()


def parse_list(text: str) -> list[object]:
    """Values between commas; those inside brackets or quotes belong to one value."""
    values = parse_value(f"[{text}]")
    return values if isinstance(values, list) else [parse_value(part) for part in text.split(",")]


def texts_of(given: Mapping[str, Any]) -> dict[str, str]:
    """Each scenario key that the command line sets. A named option wins over --set."""
    texts = {}
    for assignment in given["sets"]:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write it as section.key=value")
        texts[key.strip()] = text
    named = {_KEYS[name]: text for name, text in given.items() if name in _KEYS}
    return texts | {key: text for key, text in named.items() if text is not None}


def overrides_of(given: Mapping[str, Any]) -> dict[str, object]:
    return {key: parse_value(text) for key, text in texts_of(given).items()}


def scenario_of(source: str, given: Mapping[str, Any], receiver: int | None = None) -> Scenario:
    overrides = overrides_of(given)
    scenario = load_scenario(source, overrides)
    if scenario.recording and "scene.snr_db" in overrides:
        raise InputError("--snr-db is for a synthetic scene, and this scenario has a [recording]")
    return with_window(scenario, receiver)
