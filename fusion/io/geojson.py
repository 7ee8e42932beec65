"""Sites and estimates as GeoJSON (RFC 7946), for a run with map coordinates."""

from collections.abc import Iterator
from pathlib import Path

from wsmimo.fusion.io.json_files import Json, read_json_lines, to_json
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


def _point(geodetic: list[float], properties: Json) -> Json:
    latitude, longitude, altitude = geodetic
    geometry = {"type": "Point", "coordinates": [longitude, latitude, altitude]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
