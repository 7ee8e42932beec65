"""The records in estimates.jsonl and tracks.jsonl. docs/outputs.md explains their fields."""

import numpy as np

from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.steps.receiver_health import Health
from wsmimo.fusion.tracking.states import Track
from wsmimo.radar.arrays import Real
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.model.system import System


def describe_target(system: System, estimate: Estimate) -> Json:
    """Return an estimate's record for estimates.jsonl."""
    target = _describe_state(estimate) | {
        "ambiguous": estimate.ambiguity is not None,
        "score": estimate.score,
        "size_m": estimate.size_m,
    }
    if estimate.ambiguity_code:
        target["ambiguity_code"] = estimate.ambiguity_code
    if estimate.readings:
        target["readings"] = list(map(_describe_state, estimate.readings))
    if estimate.systematic_covariance is not None:
        target["lasting"] = estimate.systematic_covariance
    if estimate.model_error:
        target["model_error"] = True
    return target | _describe_geodetic(system, estimate.position_m)


def parse_estimate(target: Json) -> Estimate:
    """Rebuild an estimate from its record, with the fields that a tracker needs.

    The score is omitted, and the reason for any ambiguity is restored only as its code.
    """
    velocity, code = target["velocity_mps"], target.get("ambiguity_code")
    return Estimate(
        np.array(target["position_m"]),
        None if velocity is None else np.array(velocity),
        np.array(target["covariance"]),
        "ambiguous" if target.get("ambiguous") else None,
        readings=tuple(map(parse_estimate, target.get("readings", ()))),
        size_m=None if target.get("size_m") is None else np.array(target["size_m"]),
        systematic_covariance=np.array(target["lasting"]) if "lasting" in target else None,
        model_error=target.get("model_error", False),
        ambiguity_diagnostic=Diagnostic(code, "ambiguous") if code else None,
    )


def describe_health(system: System, health: Health) -> Json:
    """Return a receiver's record for estimates.jsonl, with its name if it has one."""
    name = system.receiver_names[health.node]
    return vars(health) | {"name": name} if name else vars(health)


def describe_sites(system: System) -> Json:
    """Return where the sites are in a system's CPI, with None for one that is unlocated."""
    count, sites_m = (
        len(system.transmitters_m),
        np.vstack([system.transmitters_m, system.receivers_m]),
    )
    known = [
        None if n in system.unlocated else row for n, row in enumerate(sites_m.round(4).tolist())
    ]
    return {"transmitters_m": known[:count], "receivers_m": known[count:]}


def describe_track(system: System, track: Track) -> Json:
    """Return a track's record for tracks.jsonl."""
    return vars(track) | _describe_geodetic(system, track.position_m)


def parse_track(record: Json) -> Track:
    """Rebuild a track from its record in tracks.jsonl."""
    state = [np.array(record[key]) for key in ("position_m", "velocity_mps", "covariance")]
    size_m = None if record.get("size_m") is None else np.array(record["size_m"])
    details = record["misses"], record["ambiguous"], size_m, record.get("waiting", False)
    return Track(record["id"], state[0], state[1], state[2], *details)


def _describe_state(estimate: Estimate) -> Json:
    return {key: getattr(estimate, key) for key in ("position_m", "velocity_mps", "covariance")}


def _describe_geodetic(system: System, position_m: Real) -> Json:
    """Return a position's latitude, longitude and altitude, if the sites are georeferenced."""
    if system.frame is None:
        return {}
    geodetic = system.frame.to_geodetic(system.to_3d(position_m))
    return dict(zip(("latitude_deg", "longitude_deg", "altitude_m"), geodetic, strict=True))
