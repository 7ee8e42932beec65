"""The report of a plan."""

from collections.abc import Mapping
from pathlib import Path

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import OPTION_KEYS, Scenario
from wsmimo.study.coverage import coverage_map, stated_strength
from wsmimo.study.plans.requirement import Requirement
from wsmimo.study.reports.inspection import coverage_pictures
from wsmimo.study.reports.page import Section, write_page
from wsmimo.study.reports.plan_tables import candidates_table, plan_tables, requirement_text
from wsmimo.study.trials import system_of


def write_plan(
    folder: Path, scenario: Scenario, requirement: Requirement, plans: Mapping[str, Json]
) -> Path:
    system = system_of(scenario)
    strength = requirement.area.strength if requirement.area else stated_strength(scenario, None)
    sections: list[Section] = []
    for scheme, plan in plans.items():
        sections += plan_tables(scheme, plan, requirement)
        if plan["feasible"]:
            chosen = {key: plan[name] for name, key in OPTION_KEYS.items() if name in plan}
            coverage = coverage_map(override(scenario, chosen), system, strength)
            sections.append(coverage_pictures(system, coverage, f"{scheme}-"))
    return write_page(
        folder,
        scenario.name,
        requirement_text(scenario, requirement),
        [*sections, candidates_table(plans)],
    )
