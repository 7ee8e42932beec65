"""The scenario as a whole: its sections, the checks between them, and what follows from them.

Each section's keys are declared and described in `sections/`.
"""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from wsmimo.radar.scenario.sections.detections import (
    Detections,
    fill_in_radar,
    find_keys_for_samples,
)
from wsmimo.radar.scenario.sections.fields import MAX_MAGNITUDE, MAX_SEED, MAX_SITES, Section
from wsmimo.radar.scenario.sections.fusion import Fusion, Tracking
from wsmimo.radar.scenario.sections.radar import Radar, Waveform
from wsmimo.radar.scenario.sections.recording import Recording, TruthFile
from wsmimo.radar.scenario.sections.sampling import Link, Node, Sampling
from wsmimo.radar.scenario.sections.scene import Scene
from wsmimo.radar.scenario.sections.sites import Area, Layout, Sites
from wsmimo.radar.scenario.sections.stream import Stream
from wsmimo.radar.scenario.text import Remarks
from wsmimo.radar.schemes import LIST_SCHEME, Scheme, SchemeConstraints, Uplink, resolve_scheme
from wsmimo.radar.wording import counted

FORMAT = 1  # The newest version of the file format that this release reads.


class Run(Section):
    """Which random numbers a run draws, and how long it lasts."""

    seed: Annotated[int, Field(ge=0, le=MAX_SEED)] = 0
    """The seed of the index sets and of a synthetic scene, from 0 to 2^63 - 1. The option
    `--seed` sets it."""

    cpis: Annotated[int, Field(ge=1, le=2**31)] | None = None
    """The number of CPIs to process. The default is 1, or all of a recording. With `--realtime`,
    a scene runs by default until it is stopped. The option `--cpis` sets it."""

    keep_s: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """How many seconds of the latest CPIs a run keeps in its logs. The logs of older CPIs are
    deleted, but the totals in summary.json still cover the whole run. The default keeps all."""


class Scenario(Section):
    """A radar network, what its nodes send, how the centre fuses it, and what the radar observes.

    A scenario is validated and frozen, and has the sections and keys of its TOML file as
    attributes. Make one with `load_scenario`, and vary it with `override`. Units are SI and are
    named in each key, indices count from 0, and paths are relative to the file. docs/keys.md
    describes every key, as does the ``description`` of each field in a section's ``model_fields``.

    Examples
    --------
    >>> import wsmimo
    >>> scenario = wsmimo.load_scenario("default")
    >>> scenario.radar.pulses, scenario.area.x_m
    (128, [1000.0, 1200.0])
    >>> print(scenario.model_dump()["sampling"]["rate"])
    0.2
    """

    format: Literal[1] = 1
    """The version of the file format."""

    name: str = "scenario"
    """The title of the report. The default is the name of the scenario's file."""

    radar: Radar
    """The carrier, the pulse timing and the sampling window."""

    waveform: Waveform = Waveform()
    """The signal that the transmitters send."""

    sites: Sites
    """The transmitters and receivers."""

    area: Area
    """The region in which the centre searches for targets."""

    sampling: Sampling = Sampling()
    """What each node selects from its matrices to send."""

    link: Link = Link()
    """The encoding of what is sent, and a model of each node's link."""

    nodes: Annotated[list[Node], Field(max_length=MAX_SITES)] | None = None
    """The settings that differ at single nodes, with one table for each such node."""

    fusion: Fusion = Fusion()
    """How the centre detects and localizes targets."""

    tracking: Tracking = Tracking()
    """How the centre joins estimates into tracks."""

    run: Run = Run()
    """The seed and the length of a run."""

    scene: Scene | None = None
    """The synthetic targets, noise and clutter. Nodes need either this or `recording`. The
    centre needs neither, and uses a scene only to score its estimates."""

    recording: Recording | None = None
    """The measured files that the nodes replay, in place of `scene`."""

    stream: Stream | None = None
    """The live radios that feed the nodes, in place of `recording`."""

    detections: Detections | None = None
    """The list of ranges and Dopplers that the nodes replay, in place of `scene`."""

    truth: TruthFile | None = None
    """A log of timed positions, against which a recording or a list of detections is scored."""

    _coder: object = PrivateAttr(None)  # A plugin scheme that was given as an object.
    _remarks: Remarks = PrivateAttr(Remarks())

    @model_validator(mode="before")
    @classmethod
    def _derive_ofdm_sample_rate(cls, data: Any) -> Any:
        """Set OFDM's sample rate: a symbol lasts 1 / spacing, with one sample per subcarrier.

        Missing or malformed keys are left for their own sections to report.
        """
        with suppress(KeyError, TypeError, ValueError):
            subcarriers = data["waveform"]["subcarriers"]
            count = len(subcarriers) if isinstance(subcarriers, list) else subcarriers
            rate_hz = float(data["waveform"]["subcarrier_spacing_hz"]) * count
            if 0 < rate_hz <= MAX_MAGNITUDE:
                return data | {"radar": data["radar"] | {"sample_rate_hz": rate_hz}}
        return data

    @model_validator(mode="before")
    @classmethod
    def _derive_radar_for_lists(cls, data: Any) -> Any:
        """Fill in the keys that a scenario with [detections] need not state."""
        has_list = isinstance(data, dict) and data.get("detections") is not None
        return fill_in_radar(data) if has_list else data

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        """Refuse [detections] beside a source of samples, or with keys that need samples."""
        schemes = {self.sampling.scheme, *(node.scheme for node in self.nodes or ())}
        if not self.detections:
            if LIST_SCHEME in schemes:
                raise ValueError(f'scheme = "{LIST_SCHEME}" needs a list in [detections]')
            return self
        if self.scene or self.recording:
            raise ValueError("[detections] replaces [scene] and [recording]: keep only one")
        keys = ["sampling.scheme"] if self.sampling.scheme != LIST_SCHEME else []
        if keys := keys + list(find_keys_for_samples(self)):
            raise ValueError(f"[detections] has no samples, so remove {', '.join(keys)}")
        return self

    @model_validator(mode="after")
    def _check_sections_agree(self) -> Self:
        """Refuse keys of different sections that cannot be combined."""
        if self.stream and (self.scene or self.recording or self.detections):
            raise ValueError("[stream] replaces [scene], [recording] and [detections]: keep one")
        if self.truth and self.scene:
            raise ValueError("[truth] only scores a recording: remove it, or remove [scene]")
        if self.sampling.remove_clutter and self.fusion.calibrate_clocks:
            raise ValueError(
                "fusion.calibrate_clocks needs the direct path, which sampling.remove_clutter "
                'removes: use fusion.clutter = "static" instead of sampling.remove_clutter'
            )
        if self.sampling.align_pulses and self.fusion.calibrate_clocks:
            raise ValueError("sampling.align_pulses replaces fusion.calibrate_clocks: set only one")
        measures_offsets = self.sampling.align_pulses or self.fusion.calibrate_clocks
        if measures_offsets and self.sites.range_offsets_m:
            raise ValueError(
                "sampling.align_pulses and fusion.calibrate_clocks measure the offsets from the "
                "direct path, so remove sites.range_offsets_m"
            )
        if self.waveform.shared_channel and self.radar.carrier_step_hz:
            raise ValueError("waveform.shared_channel needs one carrier: set carrier_step_hz = 0")
        effects = self.scene and self.scene.impairments
        if effects and effects.crossing_sweep_db is not None and not self.waveform.slope_hz_per_s:
            raise ValueError('crossing_sweep_db is only for waveform.kind = "fmcw"')
        if obstacle := self.scheme.explain_conflict(self.scheme_constraints):
            raise ValueError(f'sampling.scheme = "{self.sampling.scheme}" {obstacle}')
        return self

    @model_validator(mode="after")
    def _check_whole_sample_delays(self) -> Self:
        """Refuse keys that need delays finer than a sample if `radar.echo` is "cell"."""
        if self.radar.echo != "cell":
            return self
        if self.waveform.is_frequency_set:
            raise ValueError(f'radar.echo = "cell" is for codes, not for {self.waveform.kind}')
        finer_than_a_sample = {
            "sampling.align_pulses": self.sampling.align_pulses,
            "fusion.max_target_size_m": self.fusion.max_target_size_m,
            "sites.receiver_uncertainty_m": self.sites.receiver_uncertainty_m,
            "sites.transmitter_uncertainty_m": self.sites.transmitter_uncertainty_m,
            "sites.clock_uncertainty_s": self.sites.clock_uncertainty_s,
            "[[sites.moving]]": self.sites.moving,
        }
        for key, value in finer_than_a_sample.items():
            if value:
                raise ValueError(f'{key} needs continuous delays, not radar.echo = "cell"')
        return self

    @model_validator(mode="after")
    def _check_moving_sites(self) -> Self:
        """Refuse the keys that assume fixed sites if any site moves, and the reverse."""
        effects = self.scene and self.scene.impairments
        needs_motion = {
            "fusion.remove_ground": self.fusion.remove_ground,
            "scene.impairments.site_velocity_error_mps": effects
            and effects.site_velocity_error_mps,
        }
        needs_rest = {
            "waveform.shared_channel": self.waveform.shared_channel,
            "[detections]": self.detections,
        }
        for key, value in (needs_rest if self.sites.moving else needs_motion).items():
            if value:
                verb = "cannot be combined with" if self.sites.moving else "needs"
                raise ValueError(f"{key} {verb} [[sites.moving]]")
        reporting = {table.receiver or 0 for table in self.sites.moving if table.reported}
        for node in sorted(reporting & self.uplinks.keys() if reporting else ()):
            if self.uplinks[node].scheme.follows_tracks:
                raise ValueError(
                    f"sites.moving.reported leaves the centre no position from which to cue "
                    f"receiver {node}: give it another sampling.scheme in [[nodes]]"
                )
        removes_clutter = self.fusion.clutter == "static" or self.sampling.remove_clutter
        if self.fusion.remove_ground and not removes_clutter:
            raise ValueError(
                'fusion.remove_ground needs sampling.remove_clutter, or fusion.clutter = "static"'
            )
        return self

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        """Refuse a [[nodes]] table with an unknown or repeated id, or with an unusable scheme."""
        listed = [node.id for node in self.nodes or ()]
        for index, node in enumerate(self.nodes or ()):
            if node.id not in self.sites.nodes:
                raise ValueError(f"nodes.{index}.id = {node.id} is no receiver of any pair")
            if node.id in listed[:index]:
                raise ValueError(f"[[nodes]] lists id = {node.id} twice")
            if node.scheme and (
                obstacle := resolve_scheme(node.scheme).explain_conflict(self.scheme_constraints)
            ):
                raise ValueError(f'nodes.{index}.scheme = "{node.scheme}" {obstacle}')
        if listed and not self.uplinks:
            raise ValueError("[[nodes]] gives every node a rate of 0, so nothing would be sent")
        return self

    def __repr__(self) -> str:
        transmitters, receivers = (
            sites.count if isinstance(sites, Layout) else len(sites)
            for sites in (self.sites.transmitters, self.sites.receivers)
        )
        parts = [counted(transmitters, "transmitter"), counted(receivers, "receiver")]
        if self.detections:
            return f"<Scenario {self.name!r}: {', '.join(parts)}, a list of detections>"
        parts.append(counted(self.radar.pulses, "pulse"))
        rate = "" if self.scheme.digitises_all else f" at rate {self.sampling.rate:g}"
        parts.append(f"scheme {self.sampling.scheme!r}{rate}")
        if self.scene:
            parts.append(counted(len(self.scene.targets) + self.scene.random_targets, "target"))
        if self.recording:
            parts.append("a recording")
        if self.stream:
            parts.append("live streams")
        return f"<Scenario {self.name!r}: {', '.join(parts)}>"

    __str__ = __repr__

    @property
    def scheme(self) -> Scheme:
        """The scheme of every node for which [[nodes]] names no other."""
        return resolve_scheme(self.sampling.scheme, self._coder)

    @property
    def uplinks(self) -> dict[int, Uplink]:
        """What each node sends, by node number. Nodes with a rate of 0 are left out."""
        uplinks = dict.fromkeys(self.sites.nodes, self._build_uplink(Node(id=0)))
        uplinks |= {node.id: self._build_uplink(node) for node in self.nodes or ()}
        return {node: uplink for node, uplink in uplinks.items() if uplink.rate}

    def _build_uplink(self, node: Node) -> Uplink:
        """Combine one node's own settings with those of [sampling] and [link]."""
        sampling = self.sampling
        scheme = resolve_scheme(node.scheme) if node.scheme else self.scheme
        rate = sampling.rate if node.rate is None else node.rate
        # Without entries the centre has nothing to remove clutter from, so the node does it.
        must_remove = self.fusion.clutter == "static" and not scheme.sends_entries
        removes_clutter = sampling.remove_clutter or must_remove
        needs_whole_matrix = scheme.digitises_all or removes_clutter or sampling.align_pulses
        return Uplink(
            scheme,
            rate,
            node.peaks or sampling.peaks,
            node.samples or self.link.samples,
            removes_clutter,
            adapts=sampling.adapt and not scheme.digitises_all,
            digitised_share=1.0 if needs_whole_matrix else rate,
            peak_threshold_db=None
            if "peaks" in scheme.unused_options
            else sampling.peak_threshold_db,
        )

    @property
    def sample_layout(self) -> Recording | Stream | None:
        """The section that says how measured samples are laid out, if there are any."""
        return self.recording or self.stream

    @property
    def remarks(self) -> Remarks:
        """The facts and warnings from reading the logs that the scene's targets follow."""
        return self._remarks

    @property
    def scheme_constraints(self) -> SchemeConstraints:
        """The settings of this scenario that some schemes cannot work with."""
        cells = self.radar.echo == "cell"
        return SchemeConstraints(
            self.fusion.calibrate_clocks, cells, self.waveform.is_frequency_set
        )

    @property
    def is_tracked(self) -> bool:
        """Whether tracks are formed: if enabled, or if integration, cues or lists need them."""
        cued = any(uplink.scheme.follows_tracks for uplink in self.uplinks.values())
        return (
            self.tracking.enabled
            or self.tracking.integration_s > 0
            or cued
            or bool(self.detections)
        )

    @property
    def nodes_remove_clutter(self) -> bool:
        """Whether every node removes clutter before it sends."""
        return all(uplink.removes_clutter for uplink in self.uplinks.values())

    @property
    def digitised_share(self) -> float:
        """The largest share of its samples that any node must digitise."""
        return max(uplink.digitised_share for uplink in self.uplinks.values())


# The scenario key behind each command-line option that is also a column of results.csv.
OPTION_KEYS = {
    "rate": "sampling.rate",
    "snr_db": "scene.snr_db",
    "samples": "link.samples",
    "indices": "link.indices",
    "completion": "fusion.completion",
    "localizer": "fusion.localizer",
    "scheme": "sampling.scheme",
    "peaks": "sampling.peaks",
}

# The keys that a file may have but a `Scenario` does not: loading replaces each by what it reads.
LOADER_KEYS = {
    "sites.path": Field(
        description="A CSV file of sites, in place of `transmitters` and `receivers`. Its header "
        "has `role` (`tx`, `rx` or `both`), either `x_m`, `y_m`, `z_m` or `latitude`, `longitude`, "
        "`altitude`, and optionally `name`. Heights are optional."
    ),
    "sites.moving.path": Field(
        description="A GPX or CSV log of the platform's positions, in place of `waypoints`. Dates "
        "count from the recording's or stream's `start_time`, or for a scene from when the last "
        "log begins. At most 24,000 fixes of all logs are followed."
    ),
    "sites.moving.time_offset_s": Field(
        description="Seconds added to the times of the log in `path`. Default: 0."
    ),
    "sites.moving.columns": Field(
        description="The headings of the log in `path`, in the form of `truth.columns`."
    ),
    "sites.moving.axes": Field(
        description="The directions of the log's x, y and z, in the form of `truth.axes`."
    ),
    "sites.moving.heights": Field(
        description="What the log's altitudes count from, in the form of `truth.heights`."
    ),
    "scene.targets.path": Field(
        description="A GPX or CSV log that the target follows, in place of `waypoints`. Dates "
        "count from the log's first fix, and at most 10,000 fixes are followed."
    ),
    "scene.targets.time_offset_s": Field(
        description="Seconds added to the times of the log in `path`. Default: 0."
    ),
}
