"""The report of an inspection."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System
from wsmimo.study.reports import charts
from wsmimo.study.reports.inspection_tables import inspection_tables
from wsmimo.study.reports.page import Picture, Section, write_page

_MOST_MAPS = 48  # A limit on time.


def ambiguity_pictures(report: Json, prefix: str = "", caption: str = "") -> list[Picture]:
    function = report["ambiguity"]
    low, high = np.array([function["x_m"], function["y_m"]]).T[[0, -1]]
    return [
        Picture(
            f"{prefix}ambiguity-{key}",
            f"{caption}Ambiguity function at rate {rate:g}.",
            charts.area_map(function[key]["values"], low, high, "likeness (0 to 1)"),
        )
        for key, rate in (("full", 1), ("sampled", report["load"]["rate"]))
    ]


def write_inspection(folder: Path, system: System, report: Json, maps: Mapping[int, Real]) -> Path:
    bound = charts.area_map(report["bound"]["position_m"], system.low_m, system.high_m, "bound (m)")
    pictures = [
        Picture("sites", "The sites, and the area that is searched.", charts.sites(system)),
        Picture("bound", "The position bound for one target of amplitude 1.", bound),
        *ambiguity_pictures(report),
    ]
    recorded = [
        Picture(
            f"receiver-{node}",
            f"Receiver {node} in the first CPI. An echo should be a sharp spot, and what stands "
            "still should lie at zero Doppler. A smear suggests a wrong axis, or swapped I and Q.",
            charts.range_doppler(system, power_db),
        )
        for node, power_db in itertools.islice(maps.items(), _MOST_MAPS)
    ]
    first, *rest = inspection_tables(report)
    sections: list[Section] = [replace(first, title="System"), recorded + pictures, *rest]
    return write_page(folder, report["name"], "An inspection, without running it.", sections)
