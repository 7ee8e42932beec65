"""The seam between a waveform and all that is written once for every waveform."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from wsmimo.radar.arrays import Complex, Index, Real


class Filters(NamedTuple):
    """Matched filters, whose output r is for the delay r / `per_sample`.

        output[r] = sum over l of weights[l] y[l] taps[transmitter, r - places[l] step + lead]

    Taps are zero beyond their ends. For a signature with a period, they repeat instead.
    """

    taps: Complex
    per_sample: int
    lead: int
    step: int
    places: Index  # (L,), ascending
    weights: Complex | None = None


class Signature(ABC):
    """An echo's shape s(l; d) over the window's columns l, at a delay of d samples."""

    window: int
    band: float  # The share of the sample rate that an echo, and the noise, fill.
    # Of the error where echoes come only at whole delays. Such a delay has no slope.
    rounding_variance: float = 0.0
    # The delay after which shapes repeat. Such an echo fills the window, and looks like a tone.
    period: int | None = None

    @property
    def resolution(self) -> float:
        """The difference in delay, in samples, at which two echoes can be told apart."""
        return 1 / self.band

    @property
    @abstractmethod
    def echo_columns(self) -> int:
        """How many columns a whole echo fills. At unit power, that is its energy in a pulse too."""

    @property
    @abstractmethod
    def rms_bandwidth(self) -> float:
        """In radians a sample."""

    @property
    @abstractmethod
    def ripple(self) -> float:
        """How far the modulus of what is sent varies, over its mean."""

    @property
    @abstractmethod
    def filters(self) -> Filters: ...

    @abstractmethod
    def shapes(self, transmitters: Index, delays: Real) -> Complex:
        """s for each pair's transmitter (P,) and delays (P, K): (P, L, K). It needs no kernel."""

    @abstractmethod
    def shapes_and_slopes(self, transmitters: Index, delays: Real) -> Complex:
        """s and its derivative by d, as the estimators take them: (2, P, K, L)."""

    @abstractmethod
    def columns(self, delays: Real) -> tuple[Real, Real]:
        """Where those echoes start and end, in the window or not."""

    @abstractmethod
    def visible(self, delays: Real) -> Real:
        """The nearest delays whose echoes still touch the window."""

    @abstractmethod
    def spectra(self, transmitters: Index, frequencies: Real) -> Real:
        """An echo's power at (P, n) cycles a column, over its mean. What has more interferes."""

    @abstractmethod
    def scattered(self, transmitter: int, draw: Callable[[int], Complex], beyond: float) -> Complex:
        """The echo (L,) of a scatterer at each whole delay `beyond` that one, at about unit power.

        `draw` gives so many reflectivities.
        """

    @abstractmethod
    def delayed(self, rows: Complex, delays: Real) -> Complex:
        """Rows (n, L) with all their echoes later by (n,) samples."""

    @abstractmethod
    def compressed(self, transmitter: int, rows: Complex) -> Complex:
        """Rows (n, L) through the matched filter, at whole delays from 0. It needs no kernel."""

    @abstractmethod
    def facts(self) -> dict[str, ArrayLike]:
        """What a node and the centre compare of it when they meet."""

    def noise_gain(self, rate: Real | float) -> Real | float:
        """The noise after a matched filter, over that of white noise of the same variance.

        The receiver's filter packs the noise into the echo's own band, and so correlates
        neighbouring entries. That shows only as far as both of two neighbours are sent.
        """
        return 1 + rate * (1 / self.band - 1)
