"""Which of a table's columns hold a position, and what their heights count from."""

from collections import defaultdict
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.csv_table import words_of

SEA_LEVEL, GROUND, ELLIPSOID = "sea level", "the ground", "the ellipsoid"
METRES = {"m", "metres", "meters"}
FEET = {"ft", "feet", "foot"}
_HEADINGS = {
    "latitude": {"latitude", "lat"},
    "longitude": {"longitude", "lon", "long", "lng"},
    "altitude": {"altitude", "alt", "height", "elevation", "elev", "ele"}
    | {"geoaltitude", "baroaltitude", "hae"},
    "x": {"x", "east", "easting"},
    "y": {"y", "north", "northing"},
    "z": {"z", "up"},
}
_UNITS = METRES | {"deg", "degrees", "in", "dd", "decimal"}
_OTHER_UNITS = FEET | {"km", "cm", "mm", "mi", "miles", "nm", "yd", "rad", "radians"}
_DATUMS = {
    ELLIPSOID: {"ellipsoid", "ellipsoidal", "hae", "geom", "geo", "geoaltitude"},
    SEA_LEVEL: {"amsl", "msl", "asl", "sea", "baro", "baroaltitude", "ele"},
    GROUND: {"agl", "ground", "takeoff", "relative"},
}
# Words that a coordinate's heading may have beside its name. With any other, it is something else.
_QUALIFIERS = {"antenna", "site", "mast", "station", "position", "gps", "utm", "wgs"}
_QUALIFIERS |= {"aircraft", "osd", "above", "level", "mean"}.union(*_DATUMS.values())


def meaning_of(heading: str) -> tuple[str, int] | None:
    """The coordinate that a column gives, and its rank among others that give the same."""
    words = words_of(heading)
    # "Latitude (deg north)" is a latitude, so the table's order decides.
    name = next((name for name, spellings in _HEADINGS.items() if words & spellings), None)
    rest = words.difference(*_HEADINGS.values(), _UNITS, _OTHER_UNITS)
    if name is None or not rest <= _QUALIFIERS:
        return None
    if name not in ("altitude", "z"):
        return name, len(rest)
    if words & {"deg", "degrees", "rad"} or "°" in heading:
        return None  # An antenna's elevation angle.
    datum = [ELLIPSOID, None, SEA_LEVEL, GROUND].index(datum_of(heading))
    return "height", 100 * datum + 2 * len(rest) + (name == "z")


def datum_of(heading: str) -> str | None:
    return next((datum for datum, words in _DATUMS.items() if words & words_of(heading)), None)


def has_a_position(header: list[str]) -> bool:
    names = {meaning[0] for cell in header if (meaning := meaning_of(cell))}
    return names >= {"latitude", "longitude"} or names >= {"x", "y"}


def coordinate_columns(path: Path, header: list[str], feet: bool) -> dict[str, int]:
    """The place of each axis, in order. Of two columns for one, the plainer heading wins."""
    ranked: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for place, cell in enumerate(header):
        if meaning := meaning_of(cell):
            ranked[meaning[0]].append((meaning[1], place))
    level = ["latitude", "longitude"] if ranked["latitude"] and ranked["longitude"] else ["x", "y"]
    columns = {}
    for name in filter(ranked.get, (*level, "height")):
        (rank, place), *others = sorted(ranked[name])
        if others and others[0][0] == rank:
            both = f"{header[place]!r} and {header[others[0][1]]!r}"
            raise InputError(f"{path}: two columns give the {name}, {both}; keep one")
        words = words_of(header[place]) - (FEET if feet else set())
        if words & _OTHER_UNITS or words_of(header[place]) & (_UNITS | FEET) == {"in"}:
            units = "metres, feet" if feet else "metres"
            raise InputError(f"{path}: the column {header[place]!r} must be in {units} or degrees")
        columns[name] = place
    return columns


def looks_like_a_height(heading: str) -> bool:
    words = words_of(heading)
    other = words & {"source", "accuracy", "error", "datum", "type", "reference", "deg"}
    return bool(words & {"h", "agl", *_HEADINGS["altitude"], *_HEADINGS["z"]}) and not other


def check_geodetic(point: list[float], where: str) -> None:
    """Refuse a [latitude, longitude, ...] that is not on the globe."""
    if abs(point[0]) > 90:
        raise InputError(f"{where}: latitude {point[0]:g} is beyond 90 degrees")
    if not -180 <= point[1] <= 360:
        raise InputError(f"{where}: longitude {point[1]:g} is outside -180 to 360 degrees")
