"""The sections [recording] and [truth]: the files to replay, and the log that scores them."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from wsmimo.radar.scenario.sections.fields import (
    MAX_SITES,
    AnyCase,
    Natural,
    Number,
    OneOrList,
    Pair,
    Positive,
    Section,
    Time,
)


class Columns(Section):
    """The headings of a CSV log's columns, for those that are not recognised automatically."""

    time: str | None = None
    """The heading of the column of times."""

    target: str | None = None
    """The heading of the column that tells the targets apart."""

    x: str | None = None
    """The heading of the column of x in metres: east, or north if `axes` is `ned`."""

    y: str | None = None
    """The heading of the column of y in metres: north, or east if `axes` is `ned`."""

    z: str | None = None
    """The heading of the column of z in metres: up, or down if `axes` is `ned`."""

    latitude: str | None = None
    """The heading of the column of latitudes, in degrees."""

    longitude: str | None = None
    """The heading of the column of longitudes, in degrees."""

    altitude: str | None = None
    """The heading of the column of altitudes, in metres, or in feet if the heading says so."""


class LogDescription(Section):
    """What the user states about a log's columns, axes and heights, so that it is not guessed."""

    section: ClassVar[str] = "truth"  # The table that holds these keys, for messages.

    columns: Columns | None = None
    """The headings of any of `time`, `target`, `x`, `y`, `z`, `latitude`, `longitude` and
    `altitude`, as in `columns = { time = "tick", x = "PN", y = "PE" }`. By default the columns
    are recognised from their headings. It is not for GPX."""

    axes: Annotated[Literal["enu", "ned"], AnyCase] | None = None
    """The directions of a log's x, y and z: `enu` for east, north and up, or `ned` for north,
    east and down. The default is `enu`, except for PX4's local position."""

    heights: Annotated[Literal["ellipsoid", "sea", "ground"], AnyCase] | None = None
    """What a log's altitudes count from: the `ellipsoid`, `sea` level or the `ground`. By
    default the column's heading decides. If it does not say either, they are taken to be above
    the ellipsoid, with a warning where height is estimated."""


class TruthFile(LogDescription):
    """Timed positions, such as a GPS log, against which a recording's estimates are scored.

    Fusion never sees them. Positions are interpolated linearly, and a target exists from its first
    time to its last. Beside a [scene], a [truth] with only `columns`, `axes` and `heights`
    describes the logs that the scene's targets follow.
    """

    path: str
    """The log: a GPX file, or a CSV file with times and with coordinates as in a table of sites."""

    time_offset_s: Annotated[float, Field(ge=-1e12, le=1e12)] = 0.0
    """Seconds added to the log's times, to make them count from the first pulse."""

    start_time: Time | None = None
    """For a log with dates or Unix times: the time of the first pulse, such as
    `"2025-06-15T12:00:10Z"`. The default is `recording.start_time` or `detections.start_time`."""

    max_gap_s: Positive | None = None
    """The longest gap between a target's fixes in which it is still scored, in seconds. The
    default is ten of the log's usual steps, and at least 10."""

    gate_m: Positive | None = None
    """The greatest distance at which an estimate is matched to a target, in metres. The default
    is a range cell, or half the length of the longest body."""


class Recording(Section):
    """The measured files that each node replays, in place of a synthetic [scene].

    There is one matrix for each pair, or one for each receiver with `waveform.shared_channel`. For
    a file in another format than raw I/Q, `datatype` and `header_bytes` are ignored with a warning,
    and the other keys for raw I/Q are refused.
    """

    path: str | list[str]
    """The files: a name with `{tx}` and `{rx}` for each pair's numbers, or a list in the order
    of `sites.pairs` (without that key, transmitter by transmitter). With
    `waveform.shared_channel`, the name needs only `{rx}`. A `*` in a file's name stands for
    consecutive numbers, and those files are joined in that order."""

    conjugate: bool = False
    """Whether to conjugate the samples, for an inverted spectrum or swapped I and Q. For a code
    or OFDM, an approaching target must have a positive Doppler. For FMCW, the beat frequency
    must be positive."""

    layout: Annotated[Literal["gated", "continuous"], AnyCase] = "gated"
    """How a flat file is cut into pulses. `gated` means that it holds windows back to back.
    `continuous` cuts a stream by the PRI, which need not be a whole number of samples."""

    variable: str | None = None
    """The array to read from a .mat, .npz, JSON or HDF5 file, or the recording to read from a
    SigMF archive or collection. It may hold `{tx}` and `{rx}`. The default is the only one in
    the file."""

    pulse_axis: Literal[0, 1] | None = None
    """The axis of an array that counts pulses: 0 if each row is a pulse, or 1 if each column is.
    `axes` can say the same. The default is 0, or the axis that is not `radar.window_samples`
    long."""

    channel: OneOrList[Natural | str, list[Natural]] | None = None
    """The channel to read, where a file holds several channels or SigMF recordings: a number, or
    `tx`, `rx` or `pair` for the number of the transmitter, receiver or pair. It may also be a
    list with a number for each pair, in the order of `path`."""

    datatype: Annotated[str, AnyCase] | None = None
    """For raw I/Q: a SigMF datatype such as `ci16_le`. The default follows from the file's
    suffix."""

    header_bytes: Natural = 0
    """For raw I/Q: the number of bytes to skip at the start of the file."""

    start_m: Number = 0.0
    """For the layout `continuous`: the bistatic range of the stream's first sample, counted from
    the first pulse, in metres. See also `crop`."""

    rf_sample_rate_hz: Positive | None = None
    """The sample rate of real samples, which the node mixes down and decimates, in hertz. It
    must be a whole multiple of `radar.sample_rate_hz`. The default is the file's own rate, if it
    states one. Real FMCW samples need no key, and are sent as they are."""

    axes: list[Annotated[Literal["frame", "channel", "pulse", "fast", "iq"], AnyCase]] | None = None
    """The order of an array's axes, from `frame`, `channel`, `pulse`, `fast` (fast time) and
    `iq` (an axis of I and Q). Frames are read one after another. One name more than there are
    axes, with `iq` last, means that I and Q alternate. By default the order is inferred from
    the sizes."""

    iq_order: Annotated[Literal["iq", "iiqq", "iiiiqqqq"], AnyCase] = "iq"
    """For raw I/Q: the order of the words. `iq` alternates I and Q. `iiqq` has two I and then
    two Q, as TI's capture cards write on two lanes. `iiiiqqqq` is for their four lanes, which
    are then the channels."""

    channels: Annotated[int, Field(ge=1, le=MAX_SITES)] = 1
    """For raw I/Q: the number of channels whose windows follow each other within each pulse, up
    to 1,000. With four lanes it is always 4 for each transmitter, however many receive
    antennas are enabled."""

    start_time: Time | None = None
    """The time of the stream's first sample, such as `"2025-03-01T12:00:00.000001Z"`. The
    default is the earliest `core:datetime` of the SigMF files."""

    ignore: list[str] = Field(default_factory=list)
    """The SigMF keys or required extensions to ignore, such as `["core:datetime"]`. The default
    is none."""

    crop: Pair | None = None
    """The fast-time samples of the file that are used, as `[first, end]` with `end` left out.
    The default is all of them. With a crop, `radar.window_samples` is the file's own width.
    Without `radar.window_start_m`, a pulse's sample 0 lies at `start_m`."""

    sample_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    """For raw I/Q: the number of low bits in each word that hold a signed sample, such as 12 or
    14, from 2 to 32. The default is the whole word."""

    times_path: str | None = None
    """For radios that skip packets: a .npy or text file with each row's time in seconds. The
    name may hold `{tx}` and `{rx}`. Each row goes to its nearest pulse, and the other pulses
    count as missing. The times count from the first pulse, or are Unix times if `start_time` is
    given."""

    @model_validator(mode="after")
    def _check_crop(self) -> Self:
        """Refuse a crop that keeps no samples."""
        if self.crop and self.crop[0] >= self.crop[1]:
            raise ValueError(f"crop = {self.crop} keeps nothing: write [first, end], ascending")
        return self
