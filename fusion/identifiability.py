"""Which estimates are reported, and whether the reporting pairs can fix them at all."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.grid import grid_of
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.localizers import Located
from wsmimo.fusion.refinement.association import association_is_open, associations
from wsmimo.fusion.refinement.fit import Fit, echoes_of
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.fitting.atoms import measurements
from wsmimo.radar.kernels.search import delay_misfits
from wsmimo.radar.model.system import System

# Limits on time: the grid points from which a rival is sought, and the steps from each.
_STARTS = 4
_STEPS = 8
_READINGS = 7  # The most other states that an estimate lists.
# Derived: 16 is four standard deviations, and 100 is ten.
_SAME_FIT = 16.0  # Chi-squared below which other delays cannot be told from the estimate's.
_ELSEWHERE = 100.0  # Chi-squared beyond which a point is not within the estimate's own ellipse.
_FREE = 0.1  # Of the prior's variance, above which the pairs have added next to nothing.
_MISMATCH = (
    "the pairs disagree by more than noise allows, so the covariance is widened: look for errors "
    "in clocks or sites, coarse samples, or a target that is large, too fast or outside the area"
)


def reported(system: System, located: Located) -> Located:
    """Without the targets beyond the area, which were only modelled, and with doubts marked."""
    fit, weights = located.fit, _delay_weights(system, located.fit)
    estimates = [
        _with_mirror(system, estimate, own)
        for estimate, own in zip(located.estimates, weights, strict=False)
    ]
    if located.detector.coherent:
        estimates = _with_other_associations(system, fit, estimates)
    estimates = [
        estimate
        for estimate, target in zip(estimates, fit.targets, strict=False)
        if system.contains(target.position, system.cell_m)
    ]
    notes = [f"a target is ambiguous: {one.ambiguity}" for one in estimates if one.ambiguity]
    if estimates and located.disagree:
        notes.append(_MISMATCH)
        estimates = [replace(one, model_error=True) for one in estimates]
    return replace(located, estimates=estimates, notes=located.notes + notes)


def _delay_weights(system: System, fit: Fit) -> Real:
    """1 / the variance of each target's delay in each pair, (K, P)."""
    count = len(fit.targets)
    if rounding := system.signature.rounding_variance:
        return np.tile((fit.pairs.dof > 0) / rounding, (count, 1))
    return np.maximum(fit.pairs.own_information[:, :count].T, 0) / fit.pairs.noise


def _with_mirror(system: System, estimate: Estimate, weights: Real) -> Estimate:
    """Mark an estimate that has a rival, or a free direction. `weights` are 1 / delay variance."""
    size = system.dimensions
    spread = estimate.covariance[:size, :size]
    extent = system.high_m - system.low_m
    # The prior alone gives a variance of extent^2; without it the variance would be unbounded.
    relative = spread / (extent[:, None] * extent)
    if relative.trace() > _FREE and np.linalg.eigvalsh(relative)[-1] > _FREE:
        reason = "the reporting pairs leave its position free along a curve"
        return replace(estimate, ambiguity=reason)
    rival = _rival(system, estimate.position_m, spread, weights)
    if rival is None:
        return estimate
    apart = np.zeros(len(estimate.covariance))
    apart[:size] = rival - estimate.position_m
    if estimate.velocity_mps is not None:
        own, other = system.geometry.range_gradient(np.array([estimate.position_m, rival]))
        root = np.sqrt(weights)
        velocity = np.linalg.lstsq(other * root[:, None], own @ estimate.velocity_mps * root)[0]
        apart[size:] = velocity - estimate.velocity_mps
    # The rival's covariance is taken as the estimate's, reflected in the plane between the two.
    normal = apart[:size] / np.linalg.norm(apart[:size])
    reflection = np.kron(np.eye(len(apart) // size), np.eye(size) - 2 * np.outer(normal, normal))
    return replace(
        estimate,
        readings=(estimate, estimate.shifted(apart, reflection @ estimate.covariance @ reflection)),
        covariance=estimate.covariance + np.outer(apart, apart) / 2,
        ambiguity=f"a mirror position at {np.round(rival, 2).tolist()} has the same delays",
    )


def _with_other_associations(system: System, fit: Fit, estimates: list[Estimate]) -> list[Estimate]:
    """Mark the estimates that are not in every association of the echoes that fits as well."""
    if not association_is_open(system, fit):
        return estimates
    point = echoes_of(system, fit)[0]
    found = associations(system, fit, point, fit.pairs)
    close = [one.states for one in found if one.chi_squared < found[0].chi_squared + _SAME_FIT]
    if not close:
        return estimates

    def marked(estimate: Estimate, state: Real) -> Estimate:
        apart = np.array(close) - state
        distances = (apart @ np.linalg.inv(estimate.covariance) * apart).sum(axis=2)
        nearest = apart[np.arange(len(close)), distances.argmin(axis=1)]
        rivals = nearest[distances.min(axis=1) > _ELSEWHERE]
        if estimate.ambiguity or not len(rivals):
            return estimate
        return replace(
            estimate,
            readings=(
                estimate,
                *(estimate.shifted(one, estimate.covariance) for one in rivals[:_READINGS]),
            ),
            covariance=estimate.covariance + rivals.T @ rivals / (len(rivals) + 1),
            ambiguity="the echoes fit another wrap of Doppler, or other targets, as well",
        )

    return [marked(one, target.state) for one, target in zip(estimates, fit.targets, strict=True)]


def _rival(system: System, position: Real, spread: Real, weights: Real) -> Real | None:
    """Another point of the area with the same delays, found from the grid and by reflection."""
    geometry, grid = system.geometry, grid_of(system)
    if not (total := weights.sum()):
        return None
    own = measurements(system, np.concatenate([position, 0 * position])[None])[0][:, 0, 0].copy()
    middle, normal = _plane_of_sites(system, weights > 0)
    points = (position - 2 * (normal @ (position - middle)) * normal)[None]
    misfits = delay_misfits(grid.delays, own, weights / total)
    close = (misfits < (1.5 * grid.step_m / system.cell_m) ** 2).nonzero()[0]
    away = grid.points[close] - position
    if len(close := close[np.vecdot(away, away) > (4 * grid.step_m) ** 2]):
        points = np.vstack([points, grid.points[close[np.argsort(misfits[close])[:_STARTS]]]])
    points = points[system.contains(points, system.cell_m)]
    if not len(points):
        return None
    root = np.sqrt(weights)
    for _ in range(_STEPS):
        residuals = (system.delay_at(points) - own) * root
        slopes = geometry.range_gradient(points) * root[:, None] / system.cell_m
        points = points - (np.linalg.pinv(slopes) @ residuals[..., None])[..., 0]
    residuals = (system.delay_at(points) - own) ** 2 @ weights
    apart = points - position
    distinct = (apart @ np.linalg.inv(spread) * apart).sum(axis=1) > _ELSEWHERE
    rivals = points[distinct & (residuals < _SAME_FIT) & system.contains(points)]
    return rivals[0] if len(rivals) else None


def _plane_of_sites(system: System, flags: Flags) -> tuple[Real, Real]:
    """A point of the line or plane that best fits the flagged pairs' sites, and its normal."""
    geometry = system.geometry
    sites = geometry.sites_m[np.union1d(geometry.tx_site[flags], geometry.rx_site[flags])]
    middle = sites.mean(axis=0)
    return middle, np.linalg.eigh((sites - middle).T @ (sites - middle))[1][:, 0]
