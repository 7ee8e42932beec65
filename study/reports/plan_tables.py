"""A plan in words and tables."""

from collections.abc import Mapping

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scene.truth import scene_of
from wsmimo.study.plans.wish import Wish
from wsmimo.study.reports.tables import (
    Table,
    accuracy_facts,
    data_rate,
    found_share,
    node_facts,
    number,
    percent,
    saving,
    track_facts,
)


def wish_text(scenario: Scenario, wish: Wish) -> str:
    text = "The wish: the best accuracy"
    if wish.rmse_m:
        text = f"The wish: the fewest bytes for an RMSE of {wish.rmse_m:g} m"
    if area := wish.area:
        size = (
            f"{area.strength:g} m²"
            if scene_of(scenario).power
            else f"amplitude {area.strength**0.5:g}"
        )
        text += (
            f" over {percent(area.share)} of the area, where a target of {size} must be found "
            f"in {percent(area.detection_probability)} of CPIs"
        )
    else:
        text += " at the scene's own targets"
    for kbps, whose in ((wish.kbps, "all nodes together"), (wish.node_kbps, "each node")):
        if kbps:
            text += f", within {data_rate(kbps)} for {whose}"
    return text + "."


def options_of(candidate: Json) -> str:
    names = "scheme", "peaks", "rate", "samples", "indices"
    return " ".join(f"--{name} {candidate[name]}" for name in names if name in candidate)


def _verdict(candidate: Json) -> str:
    return candidate["shortfall"] or "meets the wish"


def candidate_line(candidate: Json) -> str:
    return (
        f"{options_of(candidate)}: {number(candidate['uplink_bytes_per_cpi'])} bytes, "
        f"{found_share(candidate)} found, "
        f"to {number(candidate['position_rmse_m'], 'm')} in {candidate['trials']} trials"
        f": it {_verdict(candidate)}"
    )


def plan_table(scheme: str, plan: Json, wish: Wish) -> Table:
    title = f"Plan with the scheme {scheme}"
    if not plan["feasible"]:
        return Table(title, [("The wish cannot be met", plan["reason"])])
    where = ", at the hardest places that must be covered" if wish.area else ""
    facts = [
        ("Options", options_of(plan)),
        ("Link for the busiest node", data_rate(plan["busiest_node_kbps"])),
        ("Data rate of all nodes", data_rate(plan["kbps"])),
        ("Uplink bytes per CPI", number(plan["uplink_bytes_per_cpi"])),
        ("Saving over sending every sample", saving(plan)),
        *node_facts(plan),
        *accuracy_facts(plan),
        *track_facts(plan)[:1],
        ("Confirmed on", f"{plan['trials']} fresh trials{where}"),
    ]
    return Table(title, facts)


def candidates_table(plans: Mapping[str, Json]) -> Table:
    rows = [
        [
            options_of(one),
            number(one["uplink_bytes_per_cpi"]),
            found_share(one),
            number(one["position_rmse_m"]),
            str(one["trials"]),
            _verdict(one),
        ]
        for plan in plans.values()
        for one in plan["candidates"]
    ]
    header = ["Options", "Bytes per CPI", "Targets found", "RMSE (m)", "Trials", "Outcome"]
    return Table("What each candidate reached", rows, header)
