"""The quick ways, each against a plain or an independent one."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

import rs_gym
from benchmarks.sweep import check_case, shortcuts
from rs_gym.beliefs.normal import Normal
from rs_gym.experiments import tuning
from rs_gym.information.correct_selection import shifted
from rs_gym.information.normal import NormalValues
from rs_gym.numerics.random import episode_keys
from rs_gym.study.planning import batching, forecast
from tests.helpers import STOPPING, assert_mean, visited


@pytest.mark.parametrize("case", range(20))
def test_cases_of_the_sweep(case):
    finding = check_case("shortcuts", 0, case)
    assert finding.holds, finding


def shifted_costs(mean, sd, n=4000):
    obs = np.tile(np.r_[mean, sd, np.ones(2 * len(mean) + 2)], (n, 1))
    return shifted.unbiased_costs(obs, len(mean), episode_keys(0, 0, n))


@pytest.mark.parametrize(
    ("mean", "sd"),
    [
        ([1, 0.9, 0, -1], [0.2, 0.3, 1, 0.7]),
        ([0.5, *[0] * 99], [0.7, *[1] * 99]),
        ([9, 0, 0, 0], [1, 0.3, 0.3, 0.3]),
    ],
)
def test_the_shifted_rule_has_the_integrals_mean(mean, sd):
    def integrand(x):
        some_above = -np.expm1(stats.norm.logcdf(x, mean[1:], sd[1:]).sum())
        return stats.norm.cdf(x, mean[0], sd[0]) * some_above

    exact = integrate.quad(integrand, -8, 16, points=[0, 1, 2, 3], epsabs=0, epsrel=1e-9)[0]
    costs = shifted_costs(mean, sd)
    assert costs == pytest.approx(exact, rel=0.01, abs=0)
    assert_mean(costs, exact, error=1e-5 * exact)  # what may lie beyond the nodes


def test_the_shifted_rule_leaves_known_means_and_very_uneven_ones_to_quadrature():
    for sd in ([0, 1, 1], [1, 0, 1], [1, 1, 1e-4]):
        assert np.isnan(shifted_costs([1, 0.9, -0.5], sd, 3)).all()


def test_a_subclass_that_changes_a_value_loses_the_quick_way_to_it():
    class Contrary(NormalValues):
        def log_kg(self, obs):
            return -super().log_kg(obs)

        def opportunity_costs(self, obs):
            return np.full(len(obs), 7.0)

    values, obs = Contrary(Normal(10)), visited()[1]
    assert values.kg_choices(obs) is None
    assert (values.unbiased_costs(obs, episode_keys(0, 0, len(obs))) == 7).all()


def test_tuning_finds_the_same_with_its_stopping_rules_apart(monkeypatch):
    env = gym.make(STOPPING, n_alternatives=4, cost=0.005, persistence=0.95)
    together = rs_gym.tune("ie", env, episodes=300)
    monkeypatch.setattr(tuning._Race, "_stop_together", lambda *_: None)
    assert "threshold" in together
    assert rs_gym.tune("ie", env, episodes=300) == together


def test_the_sweep_sees_a_rule_that_is_too_coarse(monkeypatch):
    plain = shifted.unbiased_costs
    monkeypatch.setattr(shifted, "unbiased_costs", lambda *given: 1.02 * plain(*given))
    findings = [shortcuts.check(np.random.default_rng(k), shortcuts.KINDS[0]) for k in range(6)]
    assert not all(finding.holds for finding in findings)


def test_batches_cost_a_guarantee_few_samples(monkeypatch):
    def samples(seed):
        means = np.random.default_rng(seed).normal(size=64)
        found = rs_gym.select_best(
            lambda i, rng: rng.normal(means[i]), 64, guarantee=0.9, margin=0.5, seed=seed
        )
        return np.log(found.samples)

    in_batches = np.array([samples(seed) for seed in range(12)])
    monkeypatch.setattr(batching, "_FEWEST_GUARANTEED", 65)
    extra = in_batches - [samples(seed) for seed in range(12)]
    assert 0 < extra.std() < 0.08  # or a few very dear runs would widen the next bound
    assert extra.mean() < 0.05 + 3 * stats.sem(extra)


@pytest.mark.parametrize("goal", [{"confidence": 0.8}, {"guarantee": 0.9, "margin": 0.5}])
def test_a_forecast_in_rounds_is_near_one_that_asks_for_each_sample(goal, monkeypatch):
    rng, study = np.random.default_rng(0), rs_gym.Study(30, **goal)
    for i in range(30):
        study.tell(i, rng.normal(i / 20, size=4))
    one_by_one = study.samples_needed()
    monkeypatch.setattr(forecast, "_MANY", 29)
    assert one_by_one != (in_rounds := study.samples_needed())
    assert 0.4 < in_rounds / one_by_one < 2.5
