"""The combinations of a sweep's options, each as a checked scenario."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.completion import Completer
from wsmimo.fusion.io.json_files import Json
from wsmimo.nodes.source import open_source, with_window
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import OPTION_KEYS, Scenario
from wsmimo.study.trials import system_of

_MAX_COMBINATIONS = 10_000


@dataclass(frozen=True, eq=False)
class Combination:
    labels: Json  # Its columns of results.csv.
    scenario: Scenario
    completer: Completer | None
    cpis: int  # A recording's trials go through its CPIs in turn.


def combine(scenario: Scenario, options: Mapping[str, Sequence[object]]) -> list[Combination]:
    """Every combination, checked, so that a mistake shows before the first trial."""
    lists = {OPTION_KEYS.get(key, key): values for key, values in options.items()}
    for key, values in lists.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"{key} needs a list of at least one value, not {values!r}")
        lists[key] = [v.item() if isinstance(v, np.generic) else v for v in values]
    if np.prod([float(len(values)) for values in lists.values()]) > _MAX_COMBINATIONS:
        raise InputError(f"a sweep is limited to {_MAX_COMBINATIONS:,} combinations")
    combinations = []
    for values in itertools.product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        method = chosen.get("fusion.completion")
        completer = method if callable(method) else None
        if completer:
            del chosen["fusion.completion"]
        variant = with_window(override(scenario, chosen))
        system = system_of(variant)
        system.entries(variant.sampling.rate)
        cpis = open_source(variant, system, np.arange(len(system.pairs))).cpis or 1
        labels: Json = {}
        for name, key in OPTION_KEYS.items():
            section, _, leaf = key.partition(".")
            labels[name] = getattr(getattr(variant, section), leaf, None)
            chosen.pop(key, None)
        if completer:
            labels["completion"] = getattr(completer, "__name__", "custom")
        combinations.append(Combination(labels | chosen, variant, completer, cpis))
    return combinations
