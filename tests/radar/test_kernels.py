"""Each compiled kernel against plain NumPy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats
from support import CHECKOUT, complex_normal, small

from wsmimo.radar.kernels import echoes, entries, maps, regression
from wsmimo.radar.matrices.clutter import no_removal
from wsmimo.radar.matrices.mask import Mask
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import build_system
from wsmimo.radar.processing.maps import MatchedFilter
from wsmimo.radar.processing.observations import Observed

P, Q, L = 3, 7, 11


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sampled(rng, shape, share):
    """The entries, and the same as a mask and a zero-filled array. The second matrix is empty."""
    known = rng.random(shape) < share
    known[1] = False
    dense = complex_normal(rng, *shape) * known
    return Sampled(Mask(shape, [np.flatnonzero(one) for one in known]), dense[known]), known, dense


def test_the_loops_over_entries(rng):
    data, known, dense = sampled(rng, (P, Q, L), 0.4)
    slow, fast = complex_normal(rng, P, 2, Q), complex_normal(rng, P, 2, L)
    starts, columns, values = data.parts
    powers = (np.arange(Q) - 3.0) ** np.arange(3)[:, None]
    pairs = [
        (data.mask.moments.mT, powers @ known),
        (entries.sum_rows(*data.parts, fast), fast @ dense.mT),
        (entries.sum_rows(starts, columns, None, fast), fast @ known.mT),
        (entries.sum_columns(*data.parts, slow, L), slow @ dense),
        (entries.sum_columns(starts, columns, None, slow, L), slow @ known),
        (entries.subtract(*data.parts, slow, fast), values - (slow.mT @ fast)[known]),
        (data.column_energy, (np.abs(dense) ** 2).sum(axis=1)),
        (data.greatest_power, (np.abs(dense) ** 2).max(axis=(1, 2))),
    ]
    for fitted, vectors, mask, matrix in (
        (entries.fit_rows(*data.parts, fast[:, 0].copy()), fast[:, :1], known.mT, dense.mT),
        (entries.fit_columns(*data.parts, slow[:, 0].copy(), L), slow[:, :1], known, dense),
    ):
        pairs += zip(
            fitted,
            ((np.abs(vectors) ** 2 @ mask)[:, 0], (vectors.conj() @ matrix)[:, 0]),
            strict=True,
        )
    for compiled, plain in pairs:
        assert compiled == pytest.approx(plain)


@pytest.mark.parametrize("band", [1.0, 0.4])
def test_unit_echoes(rng, band):
    codes, delays = complex_normal(rng, 2, 5), np.array([[2.0, -3.3], [4.0005, 9.7]])

    def plain(delays):
        lags = np.arange(L)[:, None] - np.arange(5) - delays[..., None, None]
        return (band * np.sinc(band * lags) @ codes[::-1, None, :, None])[..., 0]

    shape, slope = echoes.delayed_codes(codes, np.array([1, 0]), delays, band, L)
    assert shape == pytest.approx(plain(delays), abs=1e-10)
    assert slope == pytest.approx((plain(delays + 1e-5) - plain(delays - 1e-5)) / 2e-5, abs=1e-6)
    turns = 2j * np.pi * (np.arange(Q) - 3)
    tone = np.exp(turns * delays[..., None])
    assert echoes.tones(delays, Q) == pytest.approx(np.array([tone, turns * tone]))


def test_a_block_of_the_gram_matrix(rng):
    known = rng.random((P, Q, L)) < 0.2
    fasts, slows = complex_normal(rng, 2, 2, P, L), complex_normal(rng, 2, 2, P, Q)
    first, second = (
        np.array(
            [slow[s][:, :, None] * fast[f][:, None] * known for s, f in ((0, 0), (0, 1), (1, 0))]
        )
        for slow, fast in zip(slows, fasts, strict=True)
    )
    sums = np.stack([a.conj() * b for a in slows[0] for b in slows[1]], axis=1) @ known
    block = echoes.gram_block(*fasts, sums, known.sum(axis=1, dtype=float))
    assert block == pytest.approx(np.einsum("apql,bpql->pab", first.conj(), second))


@pytest.mark.parametrize("share", [0.003, 0.5])
@pytest.mark.parametrize("speed", [30, 3000], ids=["product", "FFT"])
def test_the_maps(rng, share, speed):
    system = build_system(small({"area.max_speed_mps": speed, "area.x_m": [0, 1200]}))
    data, known, dense = sampled(rng, system.shape, share)
    matched = MatchedFilter(system, Observed(system, data, no_removal(32)), np.zeros(6))
    bank, power = matched.bank, matched.range_doppler(data, np.full(6, 2.0))
    waves = np.exp(-2j * np.pi * np.outer(np.arange(32), bank.bins) / bank.size)
    for pair in (0, 5):
        times = (
            np.arange(system.window_samples) - bank.first[pair] - np.arange(bank.rows)[:, None] / 2
        )
        shapes = np.sinc(times[..., None] - np.arange(32)) @ system.codes[system.pairs[pair, 0]]
        shapes *= (times > -3) & (times <= 33)
        energies = np.maximum(np.abs(shapes) ** 2 @ known[pair].sum(axis=0), 1e-6)
        plain = np.abs(shapes.conj() @ dense[pair].T @ waves) ** 2 / energies[:, None] / 2
        assert power[pair] == pytest.approx(plain, rel=2e-3, abs=2e-3)
    assert not power[1].any()
    assert np.array_equal(maps.row_maxima(power), power.max(axis=2))


@pytest.mark.parametrize("reach", [0, 1, 13])
@pytest.mark.parametrize("wraps", [False, True])
def test_scores_of_boxes(rng, reach, wraps):
    power, rows = rng.random((P, 4, 13), np.float32), rng.integers(4, size=(2, P))
    slopes, velocities = 5 * rng.normal(size=(2, P, 2)), rng.normal(size=(2, 2, 9)).astype("f4")
    highest = ndimage.maximum_filter1d(power, 2 * reach + 1, mode="wrap" if wraps else "constant")
    bins = np.rint(slopes @ velocities).astype(int) + 6
    plain = highest[
        np.arange(P)[:, None], rows[..., None], bins % 13 if wraps else bins.clip(0, 12)
    ]
    scores = maps.score_boxes(power, rows, slopes, velocities, reach, -6, wraps)
    assert scores == pytest.approx(plain.sum(axis=1))


def test_scores_of_positions(rng):
    profiles, delays = rng.random((P, 8), np.float32), 9 * rng.random((20, P), np.float32)
    shifts, wanted = np.array([-3.5, 0.5, -9.5]), delays[0]
    rows = np.floor(2 * delays + shifts).astype(int).clip(0, 7)
    scores = maps.score_positions(profiles, delays, 2, shifts)
    assert scores == pytest.approx(profiles[np.arange(P), rows].sum(axis=1))
    misfits = maps.delay_misfits(delays, wanted, profiles[:, 0].copy())
    assert misfits == pytest.approx((delays - wanted) ** 2 @ profiles[:, 0], rel=1e-5)


def test_random_effects(rng):
    jacobian, residuals = rng.normal(size=(6, 2)), rng.normal(size=(2, 6))
    groups, weights = np.array([0, 0, 1, 4, 4, 4]), 1 + rng.random((2, 6))
    shared, prior = np.array([0.0, 3.0]), np.array([np.diag([0.1, 0.2])] * 2)
    means, precisions, deviances = regression.random_effects(
        jacobian, residuals, groups, weights, shared, prior
    )
    for model in range(2):
        noise = np.diag(1 / weights[model]) + shared[model] * (groups[:, None] == groups)
        whitened = jacobian.T @ np.linalg.inv(noise)
        assert precisions[model] == pytest.approx(whitened @ jacobian + prior[model])
        assert precisions[model] @ means[model] == pytest.approx(whitened @ residuals[model])
        marginal = stats.multivariate_normal(cov=noise + jacobian @ np.diag([10, 5]) @ jacobian.T)
        constant = np.log(0.02) - 6 * np.log(2 * np.pi)
        assert deviances[model] == pytest.approx(constant - 2 * marginal.logpdf(residuals[model]))


@pytest.mark.parametrize(("home", "second"), [("home", ""), ("file", "NUMBA_CACHE_DIR")])
def test_a_read_only_install_compiles_once_or_says_what_to_set(home, second):
    """A file in the place of a folder stands for one that is read-only, even to root."""
    shutil.copytree(
        CHECKOUT / "radar", "wsmimo/radar", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in ("wsmimo/radar/kernels/__pycache__", "file"):
        Path(blocked).touch()
    code = (
        "import numpy as np, wsmimo.radar.kernels.maps as m; m.row_maxima(np.ones((1, 1, 1), 'f4'))"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(home).absolute())}
    environment.pop("NUMBA_CACHE_DIR", None)
    said = [
        subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        for _ in range(2)
    ]
    assert "compiling" in said[0]
    assert second in said[1] if second else said[1] == ""
