"""Construction of the `System` that a scenario describes."""

from dataclasses import replace

import numpy as np

from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.earth import MapFrame
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.channel import SEPARATE, Channel, check_codes_separable
from wsmimo.radar.model.delayed_code import DelayedCode
from wsmimo.radar.model.fast_time import build_fast_time
from wsmimo.radar.model.flights import build_flights
from wsmimo.radar.model.geometry import Geometry
from wsmimo.radar.model.limits import check_size
from wsmimo.radar.model.signature import Signature
from wsmimo.radar.model.sites import place_sites
from wsmimo.radar.model.survey import build_survey
from wsmimo.radar.model.system import StaticBand, System
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scenario.sections.sites import Area

# The times at which a flight is sampled to size the window. More take longer to load.
_MOMENTS = 100


def build_system(scenario: Scenario) -> System:
    """Build the `System` of a scenario: place the sites, make the codes and find the window."""
    radar, area = scenario.radar, scenario.area
    transmitters, receivers, frame = place_sites(scenario.sites)
    pairs = _list_pairs(scenario.sites.pairs, len(transmitters), len(receivers))
    check_size(len(pairs), radar.pulses, 1)
    carriers = radar.carrier_hz + radar.carrier_step_hz * np.arange(len(transmitters))
    if carriers.min() <= 0:
        raise InputError(
            "radar.carrier_step_hz takes a transmitter's carrier to zero or below; "
            "use a smaller step"
        )

    flights, start_s = None, radar.pulses * radar.pri_s / 2
    sites_m = np.vstack([transmitters, receivers])[None]
    if scenario.sites.moving:
        flights = build_flights(scenario.sites.moving, transmitters, receivers, start_s)
        shared = flights.drop_reported()
        times_s = np.linspace(start_s, max(shared.span_s, start_s), _MOMENTS).tolist()
        moments = np.array([shared.locate(time_s)[0] for time_s in times_s])
        sites_m = moments[:, 0]
    geometry, low, high, height = _build_geometry(area, sites_m, len(transmitters), pairs, frame)
    geometries = (
        [geometry.place_sites(moment, height) for moment in moments] if flights else [geometry]
    )
    fast = build_fast_time(scenario, len(transmitters), geometries, low, high)
    check_size(len(pairs), radar.pulses, fast.signature.window)
    system = System(
        transmitters_m=transmitters,
        receivers_m=receivers,
        pairs=pairs,
        geometry=geometry,
        survey=build_survey(scenario.sites, transmitters, receivers, radar.propagation_mps),
        signature=fast.signature,
        channel=_build_channel(scenario, fast.signature, pairs, len(transmitters)),
        is_aligned=scenario.sampling.align_pulses,
        carriers_hz=carriers + fast.offset_hz,
        sample_rate_hz=radar.sample_rate_hz,
        delay_rate_hz=fast.delay_rate_hz,
        doppler_sign=fast.doppler_sign,
        coupling=fast.coupling,
        cpi_s=radar.cpi_interval_s or radar.pulses * radar.pri_s,
        pri_s=radar.pri_s,
        pulses=radar.pulses,
        propagation_mps=radar.propagation_mps,
        window_start_m=fast.start_m,
        low_m=low,
        high_m=high,
        height_m=height,
        max_speed_mps=area.max_speed_mps,
        frame=frame,
        transmitter_names=_site_names(
            scenario.sites.transmitter_names, "transmitter", transmitters
        ),
        receiver_names=_site_names(scenario.sites.receiver_names, "receiver", receivers),
        excluded_m=tuple(np.array(corners, float) for corners in area.exclude),
        has_samples=scenario.detections is None,
    )
    if flights is None:
        return system
    band = _find_static_band(system, geometries, flights.reported, scenario.fusion.remove_ground)
    system = replace(system, flights=flights, static_band=band)
    return system.place_sites(0, *flights.locate(system.middle_s(0)))


def _find_static_band(
    system: System, geometries: list[Geometry], reported: dict[int, float], has_ground: bool
) -> StaticBand:
    """Return the widest spread of still echoes in any pair, over a whole flight.

    A walk in range is a Doppler that differs across the band, so motion compensation leaves the
    direct path a spread of its rate times the relative bandwidth. The `reported` sites may
    move in any direction, at up to their speeds.
    """
    bandwidth_hz = system.signature.rms_bandwidth / (2 * np.pi) * system.delay_rate_hz
    direct_mps = ground_mps = 0.0
    receivers = system.geometry.rx_site.tolist()
    unknown_mps = np.array([reported.get(site, 0.0) for site in receivers])
    for geometry in geometries:
        rates_mps = np.abs(geometry.baseline_rates_mps) + unknown_mps
        walks_mps = rates_mps * bandwidth_hz / system.carriers_hz.min()
        errors_m, errors_mps = np.linalg.norm(system.survey.baseline_errors(geometry), axis=2)
        errors_mps += unknown_mps * errors_m / np.maximum(geometry.baseline_m(), errors_m + 1e-9)
        if not system.is_aligned:  # Alignment removes both.
            direct_mps = max(direct_mps, float(np.hypot(walks_mps, errors_mps).max()))
        if has_ground:
            reach_mps = rates_mps + geometry.pair_speeds_mps
            ground_mps = max(ground_mps, float((reach_mps + unknown_mps).max()))
    return StaticBand(direct_mps, ground_mps)


def _build_geometry(
    area: Area, sites_m: Real, transmitters: int, pairs: Index, frame: MapFrame | None
) -> tuple[Geometry, Real, Real, float | None]:
    """Return the geometry, the area's two corners, and the targets' height if it is known.

    `sites_m` (n, S, 3) are the sites' positions at n times, of which the geometry takes the first.
    """
    sites, heights = sites_m[0], sites_m[..., 2]
    if area.z_m is None and area.altitude_m is None and heights.any():
        raise InputError(
            "the sites have heights, so the area needs z_m: [low, high] to estimate the "
            "targets' height, or one number where it is known. The sites' heights are "
            f"{heights.min():,.0f} to {heights.max():,.0f} m above the origin"
        )
    bottom, top = area.z_m or (0.0, 0.0)
    curvatures: Real = np.zeros(2 if bottom == top else 3)
    if area.altitude_m is not None:
        if frame is None:
            raise InputError("area.altitude_m needs sites.origin; without one, give area.z_m")
        bottom = top = area.altitude_m - frame.altitude_m
        curvatures = frame.curvatures(area.altitude_m)
    height, dimensions = (bottom, 2) if bottom == top else (None, 3)
    low, high = np.array([area.x_m, area.y_m, [bottom, top]])[:dimensions].T
    offsets = np.zeros(len(sites)) if height is None else sites[:, 2] - height
    ends = pairs[:, 0], transmitters + pairs[:, 1]
    return Geometry(sites[:, :dimensions], offsets, *ends, curvatures), low, high, height


def _site_names(names: list[str] | None, role: str, sites: Real) -> list[str]:
    """Return one name for each site of a role, empty if none is given, checking the count."""
    if names and len(names) != len(sites):
        raise InputError(
            f"sites.{role}_names needs one name per {role}: {len(sites)}, not {len(names)}"
        )
    return names or [""] * len(sites)


def _build_channel(
    scenario: Scenario, signature: Signature, pairs: Index, transmitters: int
) -> Channel:
    """Group the pairs into matrices, checking that a shared channel can be separated."""
    if not scenario.waveform.shared_channel:
        return SEPARATE
    if len(pairs) != transmitters * len(set(pairs[:, 1].tolist())):
        raise InputError(
            "with waveform.shared_channel each receiver receives every transmitter, "
            "but sites.pairs leaves some out: list them all, or remove sites.pairs"
        )
    if isinstance(signature, DelayedCode):
        check_codes_separable(signature.codes)
    elif transmitters > 1:
        raise InputError(
            f"waveform.shared_channel cannot tell the transmitters of {scenario.waveform.kind} "
            "apart, since all give the same echo: set it to false"
        )
    return Channel(transmitters)


def _list_pairs(chosen: list[list[int]] | None, transmitters: int, receivers: int) -> Index:
    """Return the `chosen` pairs, or all, as (P, 2): sorted by receiver, then by transmitter."""
    if chosen is None:
        chosen = [[tx, rx] for rx in range(receivers) for tx in range(transmitters)]
    for tx, rx in chosen:
        if tx >= transmitters or rx >= receivers:
            raise InputError(
                f"sites.pairs has [{tx}, {rx}], but the transmitters are 0 to {transmitters - 1} "
                f"and the receivers 0 to {receivers - 1}"
            )
    if len({tuple(pair) for pair in chosen}) < len(chosen):
        raise InputError("sites.pairs lists a pair twice: remove the duplicate")
    return np.array(sorted(chosen, key=lambda pair: pair[::-1]))
