import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special as sp
from scipy import stats

from rs_gym.numerics import random, simd, special

LOG_PSI = {
    0: -0.9189385332046727,
    0.5: -1.62051626438732,
    3: -7.869686059603029,
    10: -55.55312203612236,
    40: -808.29856835662,
    1000: -500014.7344520912,
}


@pytest.mark.parametrize("z", LOG_PSI)
def test_log_loss_matches_the_reference(z):
    assert special.log_normal_loss(float(z), 1.0) == pytest.approx(LOG_PSI[z], rel=1e-13)


@given(st.floats(0, 1e7))
def test_log_loss_matches_mpmath(z):
    with mp.workdps(80):
        exact = float(mp.log(mp.npdf(z) - z * mp.ncdf(-z)))
    assert special.log_normal_loss(z, 1.0) == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("dof", [1.5, 2, 3, 9, 30, 99, 101, 1e4])
def test_student_tail_and_loss_match_mpmath(dof):
    with mp.workdps(60):
        n = mp.mpf(dof)
        for z in map(mp.mpf, (0, 0.3, 1.3, 1.5, 2.99, 3.01, 8, 1e3)):
            density = (1 + z * z / n) ** (-(n + 1) / 2) / mp.sqrt(n) / mp.beta(0.5, n / 2)
            tail = mp.betainc(n / 2, 0.5, 0, n / (n + z * z), regularized=True) / 2
            loss = (n + z * z) / (n - 1) * density - z * tail
            found = (
                special.log_student_tail(float(z), float(n)),
                special.log_student_loss(float(z), 1.0, float(n)),
            )
            assert found == pytest.approx((float(mp.log(tail)), float(mp.log(loss))), abs=1e-9)


@given(st.floats(-700, 700), st.floats(1e-300, 1e300), st.floats(-37, 37))
def test_vectorisable_functions_match_the_library(x, y, z):
    assert simd.exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    assert simd.log(y) == pytest.approx(math.log(y), rel=1e-15, abs=1e-16)
    assert special.normal(z)[:2] == pytest.approx((sp.ndtr(z), sp.ndtr(-z)), rel=1e-12, abs=0)


def test_nan_and_infinity_keep_their_meaning():
    assert math.isnan(simd.exp(math.nan))
    assert math.isnan(simd.log(math.nan))
    assert math.isnan(special.log_normal_loss(math.nan, 1.0))
    assert math.isnan(special.log_normal_loss(1.0, math.nan))
    assert (simd.exp(-math.inf), simd.log(math.inf)) == (0, math.inf)
    assert special.log_normal_loss(0.0, 0.0) == -math.inf
    assert -math.inf < special.log_normal_loss(1e100, 1e-200) < -1e300


def test_normals_are_normal_into_the_tails():
    z = random.normals(random.episode_keys(0, 0, 400_000), 0, 10).ravel()
    edges = np.array([-np.inf, *np.arange(-4.25, 4.3, 0.125), np.inf])
    assert (
        stats.chisquare(np.histogram(z, edges)[0], z.size * np.diff(sp.ndtr(edges))).pvalue > 1e-3
    )


@pytest.mark.parametrize("dof", [1.0, 2.0, 7.0, 1e12])
def test_chi_square_ratios(dof):
    draws = random.chi_square_ratios(
        random.episode_keys(1, 0, 50_000), 0, np.full((50_000, 1), dof)
    )
    assert stats.kstest(dof * draws[:, 0], stats.chi2(dof).cdf).pvalue > 1e-3


def test_neighbouring_seeds_and_alternatives_share_nothing():
    keys = [random.episode_keys(seed, 0, 20_000) for seed in range(4)]
    assert len(np.unique(keys)) == 80_000
    draws = np.hstack([random.normals(k, purpose, 2) for k in keys for purpose in (0, 1)])
    assert np.abs(np.corrcoef(draws.T) - np.eye(16)).max() < 4.5 / math.sqrt(20_000)
