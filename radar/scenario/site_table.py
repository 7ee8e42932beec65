"""Sites from a CSV file."""

from dataclasses import dataclass
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.position_table import ROLES, read_position_table


@dataclass(frozen=True)
class SiteTable:
    keys: dict[str, object]  # Of `[sites]`: transmitters, receivers and coordinates.
    used: list[str]  # The headings of the columns that gave them.
    unused: list[str]


def read_site_table(path: Path) -> SiteTable:
    table = read_position_table(path, {"role": ("role", "type", "kind")})
    sites: dict[str, list[list[float]]] = {"transmitters": [], "receivers": []}
    for row in table.rows:
        role = row.labels["role"]
        if role.lower() not in ROLES:
            raise InputError(f"{row.where}: the role {role!r} is none of tx, rx and both")
        for key in ROLES[role.lower()]:
            sites[key].append(row.point)
    for key, points in sites.items():
        if not points:
            raise InputError(f"{path} lists no {key}")
    keys: dict[str, object] = {**sites}
    keys |= {"coordinates": "geodetic" if table.geodetic else "local"}
    return SiteTable(keys, list(table.used.values()), table.unused)
