"""The analysis behind `wsmimo inspect`: conditions, coverage, bounds, ambiguity and load."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from itertools import chain

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.steps.navigation import diagnose_sites
from wsmimo.protocol.accounting.message_bytes import kbps
from wsmimo.protocol.accounting.network_bytes import estimate_network_bytes
from wsmimo.protocol.payloads.indices import derive_index_seed, draw_indices
from wsmimo.radar.analysis.ambiguity import ambiguity
from wsmimo.radar.analysis.coherence import Coherence, pair_coherence
from wsmimo.radar.analysis.conditions import Condition
from wsmimo.radar.arrays import Real
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.diagnostics.scenario import MAP_IGNORES_SCHEME
from wsmimo.radar.matrices.sampled import build_mask
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scenario.sections.scene import Scene
from wsmimo.radar.truth.echoes import synthesize_target_echoes
from wsmimo.radar.truth.power import echo_power, target_strength
from wsmimo.radar.truth.reflectivity import aspect_gains
from wsmimo.radar.truth.scene import Truth, compute_truth, require_scene, true_delays, true_dopplers
from wsmimo.study.checks.blind_speed import find_blind_speed_mps
from wsmimo.study.checks.coverage import coverage_map, stated_strength
from wsmimo.study.checks.flight import cover_flight, find_worst_cpi, sample_flight
from wsmimo.study.checks.link_checks import link_warnings
from wsmimo.study.checks.scenario_checks import (
    area_conditions,
    describe_input_files,
    describe_site_columns,
    echo_rates,
    setting_warnings,
)
from wsmimo.study.simulation.trials import get_system, transmit

_SIDE = 51  # Points along each side of the ambiguity map.
_LOBE_SIDE = 40  # The same for the main lobe. More measure its area more finely, and take longer.
_MAX_PAIRS = 30  # To save time, the ambiguity function is a mean over at most this many pairs.


def coherences(system: System, truth: Truth) -> list[Coherence]:
    """Return the coherence of each pair's noise-free matrix."""
    echoes = synthesize_target_echoes(system, truth)
    slow = echoes.left / truth.reflectivities[:, None, :]
    return list(map(pair_coherence, slow, echoes.right, true_dopplers(system, truth)))


def inspect_scenario(
    scenario: Scenario,
    rcs_m2: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Json:
    """Analyse a scenario without running it, and return the document of `inspect --json`.

    A scenario without targets is given a still one in the middle of its area. Moving sites are
    taken at their worst moment.
    """
    system, strength = get_system(scenario), stated_strength(scenario, rcs_m2)
    conditions, advice = area_conditions(scenario, system), setting_warnings(scenario, system)
    advice += link_warnings(scenario, system)
    columns, readings = describe_site_columns(scenario), describe_input_files(scenario)
    assumed = not (scenario.scene and scenario.scene.targets)
    if assumed:
        middle = [{"position_m": ((system.low_m + system.high_m) / 2).tolist()}]
        scene = (scenario.scene or Scene()).model_dump() | {"targets": middle}
        scenario = override(scenario, {"recording": None, "truth": None, "scene": scene})
    moments, flown = cover_flight(scenario, strength), sample_flight(system, scenario.run.cpis)
    system = system.at(find_worst_cpi(moments))
    if system.flights:
        conditions, advice = _check_flight(scenario, flown), advice + _warn_of_flight(flown)
    coverage = coverage_map(scenario, system, strength, progress)
    seed, rate = scenario.run.seed, float(echo_rates(scenario, system)[1].max())
    truth = compute_truth(
        system,
        require_scene(scenario).make_targets_permanent().replace_bodies_with_points(),
        seed,
        0,
    )
    traffic = transmit(scenario, seed, 0).traffic
    sizes = [row.wire_bytes for row in traffic]
    per_cpi, busiest = sum(sizes), max(sizes)
    if scenario.fusion.max_target_size_m or require_scene(scenario).has_bodies:
        readings.append(
            "the coverage map and its bound are for a point target, not a person or vehicle"
        )
    if scenario.scheme.plugin_name:
        advice.append(MAP_IGNORES_SCHEME(scheme=scenario.scheme.plugin_name))
    return {
        "name": scenario.name,
        "pairs": len(system.pairs),
        "matrix_shape": system.shape[1:],
        "window_start_m": system.window_start_m,
        "cell_m": system.cell_m,
        "cpi_s": system.cpi_s,
        "blind_speed_mps": find_blind_speed_mps(scenario, system),
        "flight": {"worst_cpi": system.cpi, "moments": list(map(asdict, moments))}
        if system.flights
        else None,
        "assumed_target": assumed,
        "transmitters_m": system.transmitters_m,
        "receivers_m": system.receivers_m,
        "transmitter_names": system.transmitter_names,
        "receiver_names": system.receiver_names,
        "site_columns": columns,
        "readings": readings,
        "echo_starts": [
            {"tx": tx, "rx": rx, "samples": np.floor(delays).astype(int)}
            for (tx, rx), delays in zip(
                system.pairs.tolist(), true_delays(system, truth), strict=True
            )
        ],
        "conditions": [asdict(condition) for condition in conditions],
        "warnings": [warning.message for warning in advice],
        "diagnostics": advice,
        "coherence": asdict(max(coherences(system, truth), key=lambda pair: pair.entries_needed))
        | {
            "entries_sent": system.count_entries(rate),
            "entries_in_all": system.matrix_size,
        },
        "bound": {
            "snr_db": require_scene(scenario).snr_db,
            "exists": system.has_position_bound,
            "x_m": coverage["x_m"],
            "y_m": coverage["y_m"],
            "position_m": coverage["bound_m"].max(axis=0),
        },
        "coverage": coverage,
        "snr_db_at_target": _snr_db(system, require_scene(scenario), truth),
        "ambiguity": _ambiguity(system, truth, seed, rate),
        "load": {
            "scheme": scenario.sampling.scheme,
            "rate": scenario.sampling.rate,
            "echo_rate": rate,
            "digitised_share": scenario.digitised_share,
            "uplink_bytes_per_cpi": per_cpi,
            "full_rate_ci16_bytes_per_cpi": system.full_rate_ci16_bytes,
            "real_time_kbps": kbps(per_cpi, system.cpi_s),
            "busiest_node_kbps": kbps(busiest, system.cpi_s),
            "busiest_link_kbps": kbps(
                estimate_network_bytes(busiest, 0, system.cpi_s).up, system.cpi_s
            ),
            "nodes_differ": bool(scenario.nodes),
        },
    }


def _check_flight(scenario: Scenario, flown: list[System]) -> list[Condition]:
    """Return each operating condition as it is when it first fails, or else at the start."""
    by_moment = [area_conditions(scenario, system) for system in flown]
    return [
        min(each, key=lambda condition: condition.holds) for each in zip(*by_moment, strict=True)
    ]


def _warn_of_flight(flown: list[System]) -> list[Diagnostic]:
    """Return the warnings that a run would give about its moving sites."""
    warnings = (diagnose_sites(system, system.unlocated) for system in flown)
    return list(dict.fromkeys(chain.from_iterable(warnings)))


def _snr_db(system: System, scene: Scene, truth: Truth) -> Real:
    """Return each pair's mean SNR per sample for the first target."""
    power = echo_power(system, scene, truth.positions_m[0]) * target_strength(scene.targets[0])
    power *= aspect_gains(system, scene.targets[:1], truth.positions_m, truth.velocities_mps)[0]
    return 10 * np.log10(power / scene.noise_variance)


def _ambiguity(system: System, truth: Truth, seed: int, rate: float) -> Json:
    """Map the ambiguity function around the first target, for all entries and for sampled ones."""
    count = len(system.pairs)
    system = system.select_pairs(np.linspace(0, count - 1, min(count, _MAX_PAIRS)).astype(int))
    seeds = (derive_index_seed(seed, 0, *pair) for pair in system.pairs.tolist())
    mask = build_mask(
        system.shape,
        [
            draw_indices(pair_seed, system.count_entries(rate), system.matrix_size)
            for pair_seed in seeds
        ],
    )
    position, velocity = truth.positions_m[0], truth.velocities_mps[0]
    reach = np.minimum((system.high_m - system.low_m)[:2] / 2, 5 * system.cell_m)
    xs, ys = np.linspace(position[:2] - reach, position[:2] + reach, _SIDE).T
    near = _plane(xs, ys, position)
    return {"x_m": xs, "y_m": ys} | {
        name: _lobes(partial(ambiguity, system, position, velocity, mask=known), near, system)
        for name, known in (("full", None), ("sampled", mask))
    }


def _plane(xs: Real, ys: Real, through: Real) -> Real:
    """Return the points of a level grid at the height of `through`, row by row."""
    return np.array([[x, y, *through[2:]] for y in ys for x in xs])


def _lobes(function: Callable[[Real], Real], grid: Real, system: System) -> Json:
    """Map the function on a grid that is centred on the target, and measure its lobes.

    The half-power area may span only a few of the map's pixels, so it gets a finer grid of its own.
    The peak sidelobe is the highest value over two cells away.
    """
    values, position = function(grid), grid[len(grid) // 2]
    beyond = values[np.linalg.norm(grid - position, axis=1) > 2 * system.cell_m]
    lobe, pixel_m = np.vstack([position, grid[values >= 0.5]]), np.ptp(grid, axis=0) / (_SIDE - 1)
    low, high = (lobe.min(axis=0) - pixel_m)[:2], (lobe.max(axis=0) + pixel_m)[:2]
    xs, ys = np.linspace(low, high, _LOBE_SIDE).T
    count = np.count_nonzero(function(_plane(xs, ys, position)) >= 0.5)
    return {
        "half_power_area_m2": float(count * np.prod((high - low) / (_LOBE_SIDE - 1))),
        "peak_sidelobe": float(beyond.max()) if len(beyond) else None,
        "values": values.reshape(_SIDE, _SIDE),
    }
