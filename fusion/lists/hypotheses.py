"""Hypotheses that some detections come from one target: their fit, their score and their growth.

A hypothesis picks at most one detection in each of P pairs. Its score is the log-likelihood ratio
of a target that gave those k detections, against their being false:

    log B(k + 1, P - k + 1) - sum log(2 pi clutter) - chi^2 / 2 + log(|prior| / |information|) / 2

The first term averages the probability of detection over 0 to 1, so that it need not be stated.
The last two integrate over the motion by Laplace's method: chi^2 includes the prior's part, and
|prior| is the determinant of its precision. K counts the hypotheses, and N the detections.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln

from wsmimo.fusion.lists.measurements import Measurements
from wsmimo.radar.arrays import Flags, Index, Real

# The Gauss-Newton steps after each change of picks. More follow a curved valley further.
_REFIT_STEPS = 2
# The rounds in which a hypothesis may drop or add detections. It doubles in each until it is
# complete, so more only allow for more replacements.
_MAX_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """K motions, each with its detections and its Gaussian prior."""

    motions: Real  # (K, 3D)
    picks: Index  # (K, P): the number of a detection, or -1
    means: Real  # (K, 3D)
    precisions: Real  # (K, 3D, 3D)

    def __len__(self) -> int:
        return len(self.motions)

    def __getitem__(self, chosen: Index | Flags | list[int]) -> "Hypotheses":
        return Hypotheses(*(array[chosen] for array in vars(self).values()))

    def join(self, *others: "Hypotheses") -> "Hypotheses":
        """Return these hypotheses followed by the others."""
        columns = zip(*(vars(part).values() for part in (self, *others)), strict=True)
        return Hypotheses(*map(np.concatenate, columns))

    @property
    def counts(self) -> Index:
        """The number of detections of each hypothesis."""
        counts: Index = (self.picks >= 0).sum(axis=1)
        return counts

    def drop_repeats(self) -> "Hypotheses":
        """Keep the first of any hypotheses that have the same detections and prior mean."""
        keys = np.hstack([self.picks, self.means])
        return self[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def _build_normal_equations(
    measured: Measurements, hypotheses: Hypotheses
) -> tuple[Real, Real, Real]:
    """Return the information (K, 3D, 3D), the log-posterior's gradient (K, 3D) and chi-squared."""
    picks = np.sort(hypotheses.picks)[:, ::-1][:, : hypotheses.counts.max(initial=0)]
    residuals, jacobians = measured.linearise(hypotheses.motions, picks)
    residuals = residuals.reshape(len(picks), 2 * picks.shape[1])
    jacobians = jacobians.reshape(*residuals.shape, hypotheses.motions.shape[1])
    apart = hypotheses.means - hypotheses.motions
    pull = np.einsum("kij,kj->ki", hypotheses.precisions, apart)
    return (
        jacobians.mT @ jacobians + hypotheses.precisions,
        np.einsum("kni,kn->ki", jacobians, residuals) + pull,
        np.vecdot(residuals, residuals) + np.vecdot(apart, pull),
    )


def refit(measured: Measurements, hypotheses: Hypotheses, steps: int) -> Hypotheses:
    """Move each motion towards its most probable value, by Gauss-Newton steps."""
    for _ in range(steps if len(hypotheses) else 0):
        information, gradient, _ = _build_normal_equations(measured, hypotheses)
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        hypotheses = replace(hypotheses, motions=hypotheses.motions + step)
    return hypotheses


def compute_covariances(measured: Measurements, hypotheses: Hypotheses) -> Real:
    """Return the posterior covariance of each motion, (K, 3D, 3D)."""
    return np.linalg.inv(_build_normal_equations(measured, hypotheses)[0])


def score(measured: Measurements, hypotheses: Hypotheses) -> Real:
    """Return each hypothesis's log-likelihood ratio, (K,)."""
    information, _, squares = _build_normal_equations(measured, hypotheses)
    volumes = np.linalg.slogdet(hypotheses.precisions)[1] - np.linalg.slogdet(information)[1]
    clutter = np.append(measured.log_clutter, 0)[hypotheses.picks].sum(axis=1)
    counts, pairs = hypotheses.counts, measured.reporting.sum()
    scores: Real = betaln(counts + 1, pairs - counts + 1) - clutter + (volumes - squares) / 2
    return scores


def compute_gains(measured: Measurements, hypotheses: Hypotheses) -> Real:
    """Return what each detection adds, or would add, to each hypothesis's score: (K, N).

    The innovation of a new detection has the covariance I + H C H^T. The residual of one that is
    picked has I - H C H^T, which gives its innovation as if it had been left out.
    """
    numbers = np.broadcast_to(np.arange(len(measured)), (len(hypotheses), len(measured)))
    residuals, jacobians = measured.linearise(hypotheses.motions, numbers)
    is_picked = hypotheses.picks[:, measured.pairs] == numbers
    signs = np.where(is_picked, -1.0, 1.0)
    flat = jacobians.reshape(len(hypotheses), 2 * len(measured), jacobians.shape[-1])
    projected = (flat @ compute_covariances(measured, hypotheses)).reshape(jacobians.shape)
    first, cross, second = (
        signs * np.vecdot(projected[:, :, i], jacobians[:, :, j]) + (i == j)
        for i, j in ((0, 0), (0, 1), (1, 1))
    )
    determinants = np.maximum(first * second - cross**2, 1e-300)
    delay, doppler = residuals[..., 0], residuals[..., 1]
    spread = second * delay**2 - 2 * cross * delay * doppler + first * doppler**2
    squares = np.minimum(spread, 1e6 * determinants) / determinants
    others = hypotheses.counts[:, None] - is_picked
    odds = (others + 1) / np.maximum(measured.reporting.sum() - others, 1)
    gains: Real = np.log(odds) - measured.log_clutter - (squares + signs * np.log(determinants)) / 2
    return gains


def grow(measured: Measurements, hypotheses: Hypotheses, free: Flags) -> Hypotheses:
    """Improve each hypothesis until no detection is worth adding or dropping.

    A round drops the worst detection if that raises the score, or else adds the best of those
    that are `free` (N,). The first ones are added singly, while the prediction is still vague.
    """
    finished = hypotheses[[]]
    for number in range(_MAX_ROUNDS):
        if not (len(hypotheses) and len(measured)):
            break
        gains, picks = compute_gains(measured, hypotheses), hypotheses.picks.copy()
        picked_gains = np.where(
            picks >= 0, np.take_along_axis(gains, np.maximum(picks, 0), 1), np.inf
        )
        # The fewest detections that fix a state have nothing to be tested against.
        drops = (picked_gains.min(axis=1) < 0) & (hypotheses.counts > measured.system.dimensions)
        best, offers = _find_best_by_pair(measured, np.where(free, gains, -np.inf))
        offers[(picks >= 0) | drops[:, None]] = -np.inf
        ranks = np.argsort(np.argsort(-offers, kind="stable"))
        adds = (offers > 0) & (ranks < 2 ** max(number - 1, 0))
        picks[adds] = best[adds]
        picks[drops, picked_gains.argmin(axis=1)[drops]] = -1
        changed = drops | adds.any(axis=1)
        finished = finished.join(hypotheses[~changed])
        hypotheses = replace(hypotheses, picks=picks)[changed].drop_repeats()
        hypotheses = refit(measured, hypotheses, _REFIT_STEPS)
    return finished.join(hypotheses)


def _find_best_by_pair(measured: Measurements, gains: Real) -> tuple[Index, Real]:
    """Return each hypothesis's best detection in each pair (K, P), and its gain or -inf."""
    places = np.arange(len(measured)) - measured.pairs.searchsorted(measured.pairs)
    table = np.full((len(gains), len(measured.reporting), places.max() + 1), -np.inf)
    table[:, measured.pairs, places] = gains
    firsts = measured.pairs.searchsorted(np.arange(len(measured.reporting)))
    return firsts + table.argmax(axis=2), table.max(axis=2)
