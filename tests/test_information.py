import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from benchmarks import yardsticks
from rs_gym.beliefs import covariance_from_features, covariance_from_positions
from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.normal_gamma import NormalGamma
from rs_gym.information import log_kg, log_kg_correlated, log_kg_student, prob_best
from rs_gym.information.entropy.gain import all_tail_gains
from rs_gym.information.registry import BELIEFS as VALUES
from tests.helpers import BELIEFS, assert_mean, visited

SEEDS = st.integers(0, 10**6)
COV = np.array([[1, 0.6, 0.2, 0], [0.6, 1, 0.4, -0.3], [0.2, 0.4, 2, 0.5], [0, -0.3, 0.5, 1.5]])


def belief(seed, m=5):
    rng = np.random.default_rng(seed)
    return rng.normal(size=m), np.exp(rng.normal(-1, 1.5, m)), np.exp(rng.normal(0, 1.5, m))


def values(kind, m):
    return VALUES[kind.name](kind(m))


def packed(mean, var, noise_var, kind=Normal, extra=None):
    return kind(len(mean)).pack(np.array([mean]), np.sqrt(var), np.sqrt(noise_var), extra)


def test_reference_values():
    survey = np.exp(log_kg([20, 22, 24, 26, 28], np.square([18, 12, 25, 12, 16]), 0.04))
    assert survey == pytest.approx([3.878, 2.373, 8.101, 3.853, 5.432], abs=5e-4)
    correlated = np.exp(log_kg_correlated([1, 1.2, 0.5, 0], COV, 0.5))
    assert correlated == pytest.approx([0.0559114, 0.0833445, 0.1496882, 0.1181054], abs=1e-7)
    student = np.exp(log_kg_student([1, 0.6, 0], [5, 3, 10], [1, 2, 4]))
    assert student == pytest.approx([0.00925553, 0.15118846, 4.177373e-5], rel=1e-6)
    p = prob_best([0, 0.5, 1, 0.9], [4, 1, 0.25, 1e-6])
    assert p == pytest.approx([0.2599463, 0.2121819, 0.3421056, 0.1857662], abs=1e-7)
    assert special.entr(p).sum() == pytest.approx(1.358817, abs=1e-6)


@given(SEEDS, st.integers(2, 1500))
def test_kg_is_the_textbook_formula(seed, m):
    mean, var, noise_var = belief(seed, m)
    spread, (second, first) = var / np.sqrt(var + noise_var), np.sort(mean)[-2:]
    z = -np.abs(mean - np.where(mean == first, second, first)) / spread
    plain = spread * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    np.testing.assert_allclose(np.exp(log_kg(mean, var, noise_var)), plain, 1e-8, 1e-290)


def test_a_result_does_not_depend_on_its_place_in_a_batch():
    mean = np.random.default_rng(0).normal(size=(7, 31, 3))
    together = log_kg(mean, [1, 2, 3], 1)
    assert together.shape == prob_best(mean, 1).shape == (7, 31, 3)
    assert np.array_equal(together[6, 30], log_kg(mean[6, 30], [1, 2, 3], 1))
    assert len(set(log_kg(np.zeros(37), 1, 1))) == 1


@given(SEEDS, st.integers(1, 400))
def test_kg_star_is_the_maximum_over_every_batch_size(seed, left):
    mean, var, noise_var = belief(seed)
    n = np.arange(1, left + 1)[:, None]
    found = values(Normal, 5).log_kg_star(packed(mean, var, noise_var), np.array([left]))[0]
    assert found == pytest.approx((log_kg(mean, var, noise_var / n) - np.log(n)).max(axis=0))
    cov = covariance_from_features(np.random.default_rng(seed).normal(size=(5, 3)), 0.1)
    state = packed(mean, np.diag(cov), noise_var, Correlated, cov)
    found = values(Correlated, 5).log_kg_star(state, np.array([left]))[0]
    assert found == pytest.approx((log_kg_correlated(mean, cov, noise_var / n) - np.log(n)).max(0))


@given(SEEDS)
def test_student_kg_star_and_costly_batches_are_exact(seed):
    mean, var, noise_var = belief(seed)
    n, left, dof = np.arange(1, 61)[:, None], np.array([60.0]), np.array([2.0, 3, 5, 12, 40])
    batches = NormalGamma(5).pack(mean + 0 * n, np.sqrt(var), np.sqrt(noise_var / n), dof + 0 * n)
    value, state = np.exp(values(NormalGamma, 5).log_kg(batches)), batches[:1]
    assert np.exp(values(NormalGamma, 5).log_kg_star(state, left)[0]) == pytest.approx(
        (value / n).max(0)
    )
    price, total = np.full((1, 5), 1e-3), 1e-4 * np.arange(61.0) ** 1.5
    net = np.exp(values(NormalGamma, 5).best_batch(state, left, price, np.empty(0), True)[0])
    assert net == pytest.approx(np.maximum((value - 1e-3 * n).max(0), 0))
    ratio = np.exp(values(NormalGamma, 5).best_batch(state, left, price, total, False)[0])
    assert ratio == pytest.approx((value / total[1:, None]).max(0))


@given(SEEDS)
def test_correlated_kg_matches_sorting_and_integration(seed):
    rng = np.random.default_rng(seed)
    smooth = covariance_from_positions(rng.uniform(0, 5, 40))
    lumpy = covariance_from_features(rng.integers(-1, 2, (40, 2)))  # equal slopes, duplicates
    for cov, mean in ((smooth, rng.normal(size=40)), (lumpy, rng.integers(3, size=40) / 2)):
        found = np.exp(log_kg_correlated(mean, cov, 1))
        np.testing.assert_allclose(found, yardsticks.correlated_kg(mean, cov), 1e-8, 1e-14)
        z = np.linspace(-9, 9, 20_001)
        rise = (mean[:, None] + np.outer(cov[0] / np.sqrt(cov[0, 0] + 1), z)).max(0) - mean.max()
        assert found[0] == pytest.approx(np.trapezoid(rise * stats.norm.pdf(z), z), abs=1e-7)


@pytest.mark.parametrize("dof", [np.inf, 2.0, 6.0])
def test_probabilities_and_opportunity_cost_match_quadrature(dof):
    mean, var = np.array([0, 0.4, 0.5, -3]), np.array([4, 1e-4, 0.3, 25])
    each = stats.norm(mean, np.sqrt(var)) if dof == np.inf else stats.t(dof, mean, np.sqrt(var))
    kind, extra = (Normal, None) if dof == np.inf else (NormalGamma, np.full(4, dof))

    def integrand(x):
        below = each.cdf(x)
        others = [np.delete(below, i).prod() for i in range(4)]
        return np.append(each.pdf(x) * others, below[2] - below.prod())

    edges = [-np.inf, -5, 0.3, 0.5, 5, np.inf]
    exact = sum(integrate.quad_vec(integrand, *edges[k : k + 2], epsabs=1e-9)[0] for k in range(5))
    state = packed(mean, var, 1, kind, extra)
    assert values(kind, 4).probabilities(state)[0] == pytest.approx(exact[:4], abs=1e-7)
    assert values(kind, 4).opportunity_costs(state)[0] == pytest.approx(exact[4], abs=1e-5)


def test_probabilities_at_the_edges():
    assert prob_best([1, 1, 0], 0).tolist() == [0.5, 0.5, 0]
    assert prob_best([0, 0, 0], [0, 0, 1]) == pytest.approx([0.25, 0.25, 0.5])
    assert prob_best([0, 1e-100, 0], [1e-200, 1e-200, 1e200]) == pytest.approx(
        [special.ndtr(-(0.5**0.5)) / 2, special.ndtr(0.5**0.5) / 2, 0.5]
    )
    assert prob_best([0, -1e6], 1).tolist() == [1, 0]
    many = prob_best(np.r_[3.0, np.zeros(9999)], 1)[0]
    exact = integrate.quad(lambda x: stats.norm.pdf(x - 3) * special.ndtr(x) ** 9999, 2, 12)[0]
    assert many == pytest.approx(exact, abs=1e-6)


def test_probabilities_among_many_spread_out_alternatives():
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(size=300), rng.uniform(0.05, 1, 300)
    x = np.linspace(0, 10, 4001)[:, None]
    logs = stats.norm.logcdf(x, mean, sd)
    density = np.exp(stats.norm.logpdf(x, mean, sd) - logs + logs.sum(1, keepdims=True))
    assert prob_best(mean, sd**2) == pytest.approx(np.trapezoid(density, x, axis=0), abs=1e-6)


def test_correlated_probabilities_match_simulation_and_duplicates_share():
    mean = np.array([1, 1.2, 0.5, 0])
    draws = np.random.default_rng(0).multivariate_normal(mean, COV, 40_000)
    state = packed(mean, np.diag(COV), 1, Correlated, COV)
    assert_mean(np.eye(4)[draws.argmax(1)], values(Correlated, 4).probabilities(state)[0])
    assert_mean(draws.max(1) - draws[:, 1], values(Correlated, 4).opportunity_costs(state)[0])
    twins = covariance_from_features([[1, 0], [1, 0], [0, 1]])
    found = values(Correlated, 3).probabilities(packed([0, 0, 0], 1, 1, Correlated, twins))[0]
    assert found == pytest.approx([0.25, 0.25, 0.5], abs=0.005)


@pytest.mark.parametrize(("noise_var", "tolerance"), [(5, 1e-3), (1, 2e-3), (0.1, 2e-3), (0, 0.03)])
def test_information_gain_is_the_expected_fall_in_entropy(noise_var, tolerance):
    mean, var = np.array([0, 0.5, 0.3, -1]), np.array([1, 0.25, 0.5, 0.8])
    z = np.linspace(-7, 7, 1401)
    gains = np.exp(values(Normal, 4).log_gains(packed(mean, var, noise_var))[0])
    for j, one in enumerate(np.eye(4)):
        spread = var[j] / np.sqrt(var[j] + noise_var)
        after = prob_best(mean + np.outer(z, one) * spread, np.maximum(var - one * spread**2, 0))
        expected = np.trapezoid(special.entr(after).sum(1) * stats.norm.pdf(z), z)
        fall = special.entr(prob_best(mean, var)).sum() - expected
        assert gains[j] == pytest.approx(fall, rel=tolerance)


def test_correlated_information_gain_matches_the_one_dimensional_truth():
    # With two alternatives only their difference matters, and that is an independent problem.
    cov = np.array([[1, 0.5], [0.5, 2.0]])
    gains = np.exp(
        values(Correlated, 2).log_gains(packed([0, 0.4], np.diag(cov), 1, Correlated, cov))[0]
    )
    for j, pull in enumerate((0.5, 1.5)):
        noise_var = 4 * (cov[j, j] + 1) / pull**2 - 2
        exact = np.exp(values(Normal, 2).log_gains(packed([0, 0.4], [2, 0], noise_var))[0, 0])
        assert gains[j] == pytest.approx(exact, rel=0.05)


def test_the_tail_form_of_the_gain_takes_over_smoothly():
    state = packed([0, -3, -3.2], [0.1, 0.3, 0.35], 4)
    tails = all_tail_gains(Normal(3), state, 3)[0][0]
    assert tails == pytest.approx(values(Normal, 3).log_gains(state)[0], abs=0.15)
    far = values(Normal, 3).log_gains(packed([0, -1e6, -1e6], [1, 1, 2], 1))[0]
    assert np.isfinite(far).all()
    assert far[2] > far[1]


@pytest.mark.parametrize("name", ["normal", "correlated", "normal_gamma"])
def test_aig_is_algorithm_1_with_an_exact_expectation(name):
    env, obs = visited(episodes=3, **BELIEFS[name])
    layout = env.task.belief

    def entropy(mean, cov):
        var = np.diag(cov)[:, None] + np.diag(cov) - 2 * cov + np.eye(3)
        beats = special.ndtr((mean[:, None] - mean) / np.sqrt(var)) + 0.5 * np.eye(3)
        p = beats.prod(1) + beats.min(1)
        return special.entr(p / p.sum()).sum()

    for row, gains in zip(obs, env.task.values.approximate_gains(obs), strict=True):
        mean, dof = layout.mean(row), np.full(3, layout.dof(row))
        cov = layout.cov(row) if name == "correlated" else np.diag(layout.sd(row) ** 2)
        for j in range(3):
            slope = cov[j] / math.hypot(layout.sd(row)[j], layout.noise(row)[j])
            falls = []
            for z in stats.t.ppf((np.arange(1000) + 0.5) / 1000, min(dof[j], 1e9)):
                after = cov - np.outer(slope, slope)
                after[j, j] *= 1 + (z * z - 1) / (dof[j] + 1)
                after /= 1 - 2 / (dof + np.eye(3)[j])  # from Student's scale to its variance
                now = entropy(mean, cov / (1 - 2 / dof))
                falls.append(now - entropy(mean + slope * z, after))
            assert gains[j] == pytest.approx(np.mean(falls), abs=1.5e-3)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (log_kg, ([0, 1], [1, -1], 1), r"var must not be negative, but var\[1\]"),
        (log_kg, ([0, 1], 1, np.nan), "noise_var must be finite"),
        (log_kg, ([0, 1, 2], [1, 1], 1), "different lengths"),
        (log_kg, ([0], 1, 1), "at least two"),
        (prob_best, (["a", "b"], 1), "mean must be numbers"),
        (log_kg_student, ([0, 1], 2, 1), "count must be at least 3"),
        (log_kg_correlated, ([0, 1], [[1, 2], [2, 1]], 1), "cov must be positive semi-definite"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
