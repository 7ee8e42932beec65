"""Checks that a scenario's sampling and fusion settings can run on its system."""

from wsmimo.radar.choices import COMPLETIONS, LOCALIZERS
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.limits import check_clutter, check_maps, check_window
from wsmimo.radar.model.system import System
from wsmimo.radar.plugins.methods import load_plugin
from wsmimo.radar.plugins.schemes import load_coder
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.schemes import PluginScheme


def check_settings(scenario: Scenario, system: System) -> None:
    """Raise `InputError` for settings that cannot run with this system.

    These are maps, a clutter basis or an integration window too large for memory, a rate that keeps
    no entries, a plugin that cannot be loaded, and a localizer that lacks its inputs or outputs.
    """
    if scenario.detections:
        return
    least, greatest = (system.signature.clip_delays(system.delay(m)) for m in system.range_limits_m)
    check_maps(*system.shape, float((greatest - least).max()))
    if scenario.fusion.clutter == "static" or scenario.nodes_remove_clutter:
        most_per_node = max(map(len, system.node_transmitters.values()))
        matrices = most_per_node if scenario.nodes_remove_clutter else len(system.pairs)
        spread_mps = scenario.fusion.clutter_spread_mps
        direct_mps, ground_mps = system.static_band
        # The ground's flat band takes as many shapes as a Gaussian of a fifth of its width.
        sigma = system.max_doppler(spread_mps + (direct_mps + ground_mps / 5) / 2)
        check_clutter(matrices, *system.shape[1:], spread_mps, sigma)
    if integration_s := scenario.tracking.integration_s:
        check_localizer_integrates(scenario.fusion.localizer)
        rows = (float((greatest - least).max()) + 3) * system.signature.filters.per_sample
        cycles = 2 * float(system.doppler_limits.max())
        check_window(integration_s, system.cpi_s, len(system.pairs) * rows, system.pulses, cycles)
    system.count_entries(scenario.sampling.rate)
    for number, node in enumerate(scenario.nodes or ()):
        if node.rate:
            system.count_entries(node.rate, f"nodes.{number}.rate")
    for uplink in scenario.uplinks.values():
        if isinstance(uplink.scheme, PluginScheme):
            load_coder(uplink.scheme)
    for kind, built_in in (("completion", COMPLETIONS), ("localizer", LOCALIZERS)):
        if (name := getattr(scenario.fusion, kind)) not in built_in:
            load_plugin(kind, name)
    if scenario.fusion.localizer not in LOCALIZERS:
        check_entries_are_sent(scenario)


def check_has_samples(scenario: Scenario) -> None:
    """Raise `InputError` if the scenario has a list of detections in place of samples."""
    if scenario.detections:
        raise InputError("this needs a waveform and its samples, which [detections] does not have")


def check_entries_are_sent(scenario: Scenario) -> None:
    """Raise `InputError` if no node sends matrix entries, which a custom localizer needs."""
    check_has_samples(scenario)
    if not any(uplink.scheme.sends_entries for uplink in scenario.uplinks.values()):
        raise InputError(
            "a custom fusion.localizer takes matrices, and sampling.scheme = "
            f"{scenario.sampling.scheme!r} sends none: use another scheme or a built-in localizer"
        )


def check_localizer_integrates(localizer: str) -> None:
    """Raise `InputError` unless the localizer leaves range-Doppler maps that can be integrated."""
    if localizer != "joint":
        raise InputError(
            "tracking.integration_s adds up the range-Doppler maps of the joint localizer, which "
            f"fusion.localizer = {localizer!r} does not form: use 'joint', or no integration"
        )
