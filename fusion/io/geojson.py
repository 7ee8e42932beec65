"""Sites, estimates and tracks as GeoJSON (RFC 7946), for a run with map coordinates."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from wsmimo.fusion.io.json_files import Json, read_json_lines, to_json
from wsmimo.fusion.io.run_log import TRACKS
from wsmimo.radar.model.system import System


def write_geojson(folder: Path, system: System) -> None:
    with (folder / "estimates.geojson").open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number, feature in enumerate(_features(folder, system)):
            file.write((",\n" if number else "\n") + to_json(feature))
        file.write("\n]}\n")


def _features(folder: Path, system: System) -> Iterator[Json]:
    assert system.frame is not None
    for role, sites in (("transmitter", system.transmitters_m), ("receiver", system.receivers_m)):
        for number, site in enumerate(system.frame.to_geodetic(sites).tolist()):
            yield _point(site, {"role": role, "number": number})
    for line in read_json_lines(folder / "estimates.jsonl"):
        for target in line["targets"]:
            where = [target.pop(key) for key in ("latitude_deg", "longitude_deg", "altitude_m")]
            when = {"role": "target", "cpi": line["cpi"], "time_s": line["time_s"]}
            yield _point(where, when | target)
    if (folder / TRACKS).exists():
        yield from _tracks(folder)


def _tracks(folder: Path) -> Iterator[Json]:
    """Each as a line, with the time of each of its points."""
    points: dict[int, list[list[float]]] = defaultdict(list)
    times_s: dict[int, list[float]] = defaultdict(list)
    for line in read_json_lines(folder / TRACKS):
        for track in line["tracks"]:
            points[track["id"]].append(
                [track[key] for key in ("longitude_deg", "latitude_deg", "altitude_m")]
            )
            times_s[track["id"]].append(line["time_s"])
    for number, own in points.items():
        geometry: Json = {"type": "LineString", "coordinates": own}
        if len(own) == 1:
            geometry = {"type": "Point", "coordinates": own[0]}
        properties = {"role": "track", "id": number, "times_s": times_s[number]}
        yield {"type": "Feature", "geometry": geometry, "properties": properties}


def _point(geodetic: list[float], properties: Json) -> Json:
    latitude, longitude, altitude = geodetic
    geometry = {"type": "Point", "coordinates": [longitude, latitude, altitude]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
