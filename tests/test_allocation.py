import itertools

import numpy as np
import pytest

from rs_gym.information import (
    allocation,
    allocation_value,
    best_allocation,
    concave_from,
    how_many_to_measure,
    log_kg,
)
from tests.helpers import assert_mean

PRIOR = [1, 1, 0], [0, 0.005, 0.5], 1


def test_reference_values():
    found = [best_allocation(*PRIOR, budget).tolist() for budget in (1, 2, 4, 5, 25)]
    assert found == [[0, 1, 0], [0, 0, 2], [0, 0, 4], [0, 1, 4], [0, 9, 16]]
    assert allocation_value(*PRIOR, [0, 9, 16]) == pytest.approx(0.0250109, abs=1e-7)
    counts = [how_many_to_measure(50, 1, noise, 50) for noise in (0.5, 1, 2, 4, 8, 16)]
    assert counts == [50, 33, 22, 15, 11, 8]


def test_the_value_is_what_simulation_gives():
    rng = np.random.default_rng(0)
    mean, var, n = np.array([0, 0.3, -0.2, 0.1]), np.array([1, 0.2, 2, 1]), np.array([3, 1, 5, 2])
    seen = rng.normal(rng.normal(mean, np.sqrt(var), (200_000, 4)), np.sqrt(2 / n))
    posterior = mean + var / (var + 2 / n) * (seen - mean)
    assert_mean(posterior.max(axis=1) - 0.3, allocation_value(mean, var, 2, n))


@pytest.mark.parametrize("gap", [0, 1, 4, 10, 25])
def test_one_alternative_is_worth_its_kg_factor_however_small(gap):
    exact = np.exp(log_kg([0, -gap], 1, 1 / 4)[1])
    assert allocation_value([0, -gap], 1, 1, [0, 4]) == pytest.approx(exact, rel=1e-5, abs=0)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_known_rival_counts_wherever_it_stands(order):
    mean, var = np.array([[0.2, 0, -1], [1, 0, 1]])[:, order]
    counts = np.array([1, 0, 0])[list(order)]
    assert allocation_value(mean, var, 1, counts) == pytest.approx(
        np.exp(log_kg(mean, var, 1)) @ counts
    )


def test_the_s_curve_turns_where_its_second_difference_does():
    turn = concave_from([0, -2], [0, 0.5], 3)[1]
    for n, sign in ((0.98 * turn, 1), (1.02 * turn, -1)):
        values = allocation_value([0, -2], [0, 0.5], 3, [[0, n + step] for step in (-0.1, 0, 0.1)])
        assert np.sign(np.diff(values, 2)[0]) == sign
    assert concave_from([0, 0, -1], 1, [1, 1, 0]).tolist() == [0, 0, 0]


def test_small_problems_are_exact_and_the_search_comes_close(monkeypatch):
    rng = np.random.default_rng(0)
    mean, var = rng.normal(size=(12, 4)), rng.uniform(0.01, 1, (12, 4))
    every = np.array([n for n in itertools.product(range(11), repeat=4) if sum(n) == 10])
    most = allocation_value(mean[:, None], var[:, None], 4, every).max(axis=1)
    assert allocation_value(mean, var, 4, best_allocation(mean, var, 4, 10)) == pytest.approx(most)
    monkeypatch.setattr(allocation, "MAX_ENUMERATED", 0)
    assert (allocation_value(mean, var, 4, best_allocation(mean, var, 4, 10)) > 0.99 * most).all()


def test_a_large_problem_beats_every_even_split():
    counts = best_allocation(np.zeros(50), 1, 4, 50)
    splits = [50 // k * (np.arange(50) < k) + (np.arange(50) < 50 % k) for k in range(1, 51)]
    assert counts.sum() == 50
    assert allocation_value(0, 1, 4, counts) >= allocation_value(0, 1, 4, splits).max() - 1e-12


def test_edges_and_limits():
    assert best_allocation([0, 1], 1, 1, 0).tolist() == [0, 0]
    assert best_allocation([0, 1], 0, 1, 3).sum() == 3
    assert best_allocation([0, 1], [0, 1], 1, 10**9).tolist() == [0, 10**9]
    with pytest.raises(ValueError, match="limit is 1,000"):
        best_allocation(np.zeros(1001), 1, 1, 5)
    with pytest.raises(ValueError, match="counts must not be negative"):
        allocation_value([0, 1], 1, 1, [1, -1])
