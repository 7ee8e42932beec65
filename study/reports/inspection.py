"""The report of an inspection."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System
from wsmimo.study.reports import charts, maps
from wsmimo.study.reports.inspection_tables import inspection_tables, mapped_target
from wsmimo.study.reports.page import Picture, Section, write_page

_MOST_MAPS = 48  # A limit on time.


def ambiguity_pictures(report: Json, prefix: str = "", caption: str = "") -> list[Picture]:
    function = report["ambiguity"]
    low, high = np.array([function["x_m"], function["y_m"]]).T[[0, -1]]
    return [
        Picture(
            f"{prefix}ambiguity-{key}",
            f"{caption}Ambiguity function at rate {rate:.3g}.",
            maps.area_map(function[key]["values"], low, high, "likeness (0 to 1)"),
        )
        for key, rate in (("full", 1), ("sampled", report["load"]["echo_rate"]))
    ]


def coverage_pictures(system: System, coverage: Json, prefix: str = "") -> list[Picture]:
    target, heights = mapped_target(coverage), coverage["z_m"]
    where = " Each panel is one height." if len(heights) > 1 else ""
    found = maps.coverage(
        system, coverage["detection_probability"], heights, "detection probability", (0, 1)
    )
    bound = maps.coverage(system, coverage["bound_m"], heights, "position bound (m)")
    return [
        Picture(
            f"{prefix}detection",
            f"Where {target} is found in one CPI: yellow is always.{where}",
            found,
        ),
        Picture(
            f"{prefix}bound",
            f"The least RMSE with which it can be placed: yellow is best.{where}",
            bound,
        ),
    ]


def write_inspection(
    folder: Path, system: System, report: Json, echoes: Mapping[int, Real]
) -> Path:
    pictures = [
        *coverage_pictures(system, report["coverage"]),
        Picture("sites", "The sites by number, and the area that is searched.", maps.sites(system)),
        *ambiguity_pictures(report),
    ]
    recorded = [
        Picture(
            f"receiver-{node}",
            f"Receiver {node} in the first CPI. An echo should be a sharp spot, and what stands "
            "still should lie at zero Doppler. A smear suggests a wrong axis, or swapped I and Q.",
            charts.range_doppler(system, power_db),
        )
        for node, power_db in itertools.islice(echoes.items(), _MOST_MAPS)
    ]
    first, *rest = inspection_tables(report)
    sections: list[Section] = [replace(first, title="System"), recorded + pictures, *rest]
    return write_page(folder, report["name"], "An inspection, without running it.", sections)
