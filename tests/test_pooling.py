"""Pooled, yes/no, paired and grouped results, against independent references."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import baselines
import rs_gym
from rs_gym import Study, select_best
from rs_gym.fitted import pooling
from rs_gym.fitted.blocks import additive, cells, groups
from rs_gym.fitted.pooled import Pooled, PooledValues
from rs_gym.fitted.results import Results
from rs_gym.information.correct_selection.pairwise import rough_doubt
from rs_gym.numerics.random import episode_keys
from tests.helpers import IDS, SELECTION


def told(results, **options):
    study = Study(len(results), **options)
    for i, values in enumerate(results):
        study.tell(i, values)
    return study


def table(study):
    return study.result().table.set_index("alternative").sort_index()


def test_the_moments_of_a_log_variance():
    for dof in (0.5, 1, 2, 7, 300):
        ratio, shift, variance = pooling._log_variance_errors(dof)
        bias = special.digamma(dof / 2) - np.log(dof / 2)
        assert np.log(ratio) - shift == pytest.approx(bias, abs=5e-4)
        assert variance == pytest.approx(special.polygamma(1, dof / 2), abs=1e-3)


def test_moderation_recovers_the_prior_that_the_variances_came_from():
    rng, m = np.random.default_rng(0), 100_000
    squares = 3.0 * 8 / rng.chisquare(8, m) * rng.chisquare(4, m)
    dof = np.full(m, 4.0)
    assert pooling.moderate(dof, squares, np.empty(m)) == pytest.approx(3.0, rel=0.02)
    assert dof.max() - 4 == pytest.approx(8, rel=0.05)


def test_the_spread_maximises_the_adjusted_likelihood():
    rng = np.random.default_rng(0)
    for m, spread in ((4, 1), (12, 0.01), (300, 0.2), (30, 1e4)):
        errors = rng.uniform(0.1, 2, m)
        means = 50 + rng.normal(size=m) * np.sqrt(spread + errors)

        def minus_log(log_spread, errors=errors, means=means):
            w = 1 / (np.exp(log_spread) + errors)
            squares = w @ (means - w @ means / w.sum()) ** 2
            return 0.5 * (squares - np.log(w).sum() + np.log(w.sum())) - log_spread

        best = optimize.minimize_scalar(minus_log, bounds=(-10, 15), method="bounded").x
        assert np.log(pooling.fit_spread(means, errors)[2]) == pytest.approx(best, abs=0.01)


@given(st.integers(0, 10**6), st.sampled_from([1e-60, 1, 1e60]), st.integers(2, 12))
def test_pooling_follows_the_units_and_ignores_the_order(seed, scale, m):
    rng = np.random.default_rng(seed)
    results = [rng.normal(rng.normal(), size=rng.integers(2, 6)) for _ in range(m)]
    plain, moved = table(told(results)), table(told([scale * (y[::-1] + 100) for y in results]))
    assert moved["mean"].to_numpy() / scale - 100 == pytest.approx(plain["mean"], abs=1e-6)
    assert moved.prob_best.to_numpy() == pytest.approx(plain.prob_best, abs=1e-6)
    assert plain.plain_mean.to_numpy() == pytest.approx([y.mean() for y in results])
    assert np.ptp(plain["mean"]) <= np.ptp(plain.plain_mean) + 1e-12


@pytest.mark.parametrize("kind", ["even", "uneven", "yes/no", "blocks", "groups"])
@pytest.mark.long
def test_claims_are_no_surer_than_they_should_be(kind):
    rng, covered, surplus, m = np.random.default_rng(1), [], [], 8
    for _ in range(150):
        truth, sd = rng.normal(size=m), np.exp(rng.normal(size=m) * (kind == "uneven"))
        truth += (kind == "groups") * rng.normal(size=4).repeat(2) * 2
        truth = rng.beta(4, 8, m) if kind == "yes/no" else truth
        study = Study(m, groups=np.arange(m) // 2 if kind == "groups" else None)
        effects = rng.normal(size=6) * 3 * (kind == "blocks")
        for i in range(m):
            blocks = rng.permutation(6)[: rng.integers(2, 7)]
            y = rng.normal(truth[i] + effects[blocks], sd[i])
            y = rng.random(15) < truth[i] if kind == "yes/no" else y
            study.tell(i, y, block=blocks.tolist() if kind == "blocks" else None)
        result = study.result()
        rows = result.table.set_index("alternative").sort_index()
        covered.append(((rows.low < truth) & (truth < rows.high)).mean())
        surplus.append((result.best == truth.argmax()) - result.prob_best)
    assert np.mean(covered) > 0.95 - 3 * stats.sem(covered)
    assert np.mean(covered) < 0.99
    assert abs(np.mean(surplus)) < 3 * stats.sem(surplus)


@pytest.mark.parametrize("runs", [12, pytest.param(400, marks=pytest.mark.long)])
def test_many_alternatives_with_few_results_have_a_sensible_opportunity_cost(runs):
    rng, claimed, real = np.random.default_rng(0), [], []
    for _ in range(runs):
        truth = rng.normal(6, 0.5, 300)
        result = told(rng.normal(truth[:, None], 1, (300, 3))).result()
        claimed.append(result.expected_opportunity_cost)
        real.append(truth.max() - truth[result.best])
    assert np.mean(claimed) == pytest.approx(np.mean(real), abs=3 * stats.sem(real))


def test_one_far_from_the_crowd_is_not_pulled_into_it():
    results = np.random.default_rng(0).normal(size=(200, 3))
    results[0] += 8
    for options in ({}, {"groups": np.arange(200) % 5}):
        row = table(told(results, **options)).loc[0]
        assert row.low < results[0].mean() < row.high


def test_pooling_lowers_the_opportunity_cost_of_many_alike_alternatives():
    losses = []
    for belief in ({"belief": "pooled"}, {"belief": "normal_gamma", "noninformative": True}):
        env = gym.make(SELECTION, n_alternatives=30, budget=120, true_noise_var=1, **belief)
        losses.append(rs_gym.evaluate(env, baselines.TTTS(env), 600, seed=0)["agent"]["loss"])
    gain = losses[1] - losses[0]
    assert gain.mean() > 3 * stats.sem(gain)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("reward", ["raw", "expected"])
def test_pooled_is_a_belief_of_every_task(env_id, reward):
    env = gym.make(env_id, belief="pooled", n_alternatives=5, budget=14, reward=reward)
    obs, _ = env.reset(seed=0)
    before = rs_gym.view(env, obs)
    obs, paid, *_ = env.step(0)
    after = rs_gym.view(env, obs)
    assert (after.count - before.count).tolist() == [1, 0, 0, 0, 0]
    assert (after.mean != before.mean).all()  # one sample tells of all
    assert np.isfinite(paid)
    assert obs in env.observation_space


def test_the_quick_draws_and_the_quick_doubt_are_close_to_students_t():
    belief, rng = Pooled(6), np.random.default_rng(0)
    for _ in range(5):
        mean, sd, dof = rng.normal(size=6), rng.uniform(0.2, 0.6, 6), rng.uniform(3, 20, 6)
        obs = belief.pack(mean[None], sd[None], sd[None], dof[None])
        exact, n = PooledValues(belief).probabilities(obs)[0], 40_000
        wins = belief.draws(obs.repeat(n, axis=0), episode_keys(0, 0, n)).argmax(axis=1)
        assert np.bincount(wins, minlength=6) / n == pytest.approx(exact, abs=4 * 0.5 / n**0.5)
        doubt = 1 - exact[mean.argmax()]
        assert rough_doubt(mean, sd, dof, mean.argmax(), doubt) == pytest.approx(doubt, rel=0.1)


def test_yes_no_results_are_recognised():
    for sign, results in ((1, [[1, 1, 1], [0, 0, 0]]), (-1, [[False] * 3, [True] * 3])):
        result = told(results, maximize=sign > 0).result()
        assert (result.best, result.belief) == (0, "beta")
        assert result.prob_best == pytest.approx(69 / 70)
        expected = stats.beta(*(4, 1)[::sign]).ppf([0.025, 0.975])
        assert [result.rows[0]["low"], result.rows[0]["high"]] == pytest.approx(expected)
    assert told([[1, 1, 1], [0, 0, 2]]).result().belief == "pooled"
    with pytest.raises(ValueError, match="yes/no samples are 0 or 1"):
        told([[1], [2]], belief="beta")


def test_a_prior_for_rates_is_learned_from_many():
    rng, m = np.random.default_rng(0), 20_000
    counts = rng.integers(5, 40, m).astype(float)
    successes = rng.binomial(counts.astype(int), rng.beta(6, 24, m)).astype(float)
    pooling.pool_yes_no(counts, successes, *(prior := np.empty((2, m))))
    assert np.median(prior, axis=1) == pytest.approx([6, 24], rel=0.1)


def test_a_run_of_zeros_is_no_reason_to_stop():
    for options in ({"confidence": 0.9}, {"cost": 1e-3}):
        study = told([[0] * 12, [0] * 900], **options)
        assert (study.done, study.ask()) == (False, 0)
        assert "Every result is 0" in study.result().warnings[0]
    runs = [
        select_best(lambda p, rng: rng.random() < p, [0.05, 0.1], cost=1e-5, seed=seed)
        for seed in range(40)
    ]
    assert min(run.samples for run in runs) > 15
    assert np.mean([run.best == 0.1 for run in runs]) > 0.8


@pytest.mark.parametrize(
    "name",
    sorted(
        set(baselines.names())
        - {"gittins", "olkg", "optimal", "hopeful", "predictive", "whittle", "ids"}
        - {"spread", "track_and_stop"}
    ),
)
def test_every_agent_works_whatever_belief_the_results_call_for(name):
    agent = {"agent": name, "agent_options": {"warn": False} if name == "learned" else {}}
    for options in ({}, {"paired": True}):
        for simulate in (lambda x, rng: rng.normal(x), lambda x, rng: rng.random() < x / 4):
            study = Study(4, budget=16, **agent, **options)
            study.drop(1)
            result = study.run(simulate)
            assert (result.samples, 1 in dict(result.history)) == (16, False)


def test_a_users_agent_keeps_its_observation_on_yes_no_results():
    widths = set()

    def agent(obs):
        widths.add(obs.shape[1])
        return obs[:, 3:6].argmax(axis=1)

    select_best(lambda x, rng: rng.random() < x / 3, 3, 20, agent=agent)
    assert widths == {5 * 3 + 2}


def field_trial(seed=0):
    """Unbalanced, with some cells repeated."""
    rng, m, b = np.random.default_rng(seed), 24, 10
    frame = pd.DataFrame({"i": rng.integers(m, size=500), "block": rng.integers(b, size=500)})
    frame["group"], frame["cell"] = frame.i // 4, frame.i * b + frame.block
    effects = {"group": 1.5, "i": 0.8, "block": 3, "cell": 0.6}
    noise = rng.normal(size=500)
    y = 20 + noise + sum(sd * rng.normal(size=m * b)[frame[k]] for k, sd in effects.items())
    return frame.assign(y=y)


@pytest.fixture(scope="module")
def statsmodels_fit():
    import statsmodels.formula.api as smf

    frame = field_trial()
    parts = {name: f"0 + C({name})" for name in ("block", "cell", "group", "i")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = smf.mixedlm("y ~ 1", frame, groups=np.zeros(500), vc_formula=parts).fit()
    effects = fit.random_effects[0.0]
    own, shared = (effects.filter(like=f"C({name})").to_numpy() for name in ("i", "group"))
    return frame, dict(zip(parts, fit.vcomp, strict=True)), fit, own + shared.repeat(4)


def test_the_mixed_model_is_statsmodels_reml_once_its_cautions_are_off(
    statsmodels_fit, monkeypatch
):
    frame, expected, reference, effects = statsmodels_fit
    results = Results(*(frame[name].to_numpy() for name in ("i", "y", "block")))
    fit, noise = cells.fit_results(results, (), 24, False), expected["cell"] + reference.scale
    assert fit.between == pytest.approx(expected["block"], rel=0.02)
    assert fit.own[additive.NOISE].mean() == pytest.approx(noise, rel=0.1)

    # Each alternative has its own noise here, so the rest is compared at statsmodels' one noise.
    counts = frame.groupby(["block", "i"]).size().to_numpy()
    fit.own[additive.NOISE] = noise
    fit.cells[additive.SHARE] = (expected["cell"] + reference.scale / counts) / noise
    fit.shared[additive.DOUBT] = 1 / (1 / expected["block"] + np.bincount(fit.blocks, fit.weights))
    monkeypatch.setattr(groups, "_BONUS", 0.0)
    model = groups.GroupModel(fit, [np.arange(24) // 4, np.arange(24)])
    spreads = model.estimate(1e-7)
    assert spreads == pytest.approx([expected["group"], expected["i"]], rel=0.01)
    found = model.posterior(spreads)[0]
    assert found == pytest.approx(reference.fe_params.iloc[0] + effects, abs=2e-3)


def test_a_study_agrees_with_statsmodels_as_it_is(statsmodels_fit):
    frame, _, reference, effects = statsmodels_fit
    study = Study(24, groups=np.arange(24) // 4)
    for row in frame.itertuples():
        study.tell(row.i, row.y, block=f"site {row.block}")
    found, expected = table(study), reference.fe_params.iloc[0] + effects
    assert found["mean"].to_numpy() == pytest.approx(expected, abs=0.1)
    assert np.abs(found.plain_mean - expected).max() > 0.5


def test_two_paired_alternatives_get_the_paired_t_test():
    rng = np.random.default_rng(3)
    shared = rng.normal(size=7) * 10
    a, b = shared + rng.normal(0.6, 1, 7), shared + rng.normal(0, 1, 7)
    result = told([a, b], paired=True).result()
    expected = stats.ttest_rel(a, b, alternative="less").pvalue
    assert (result.best, result.prob_best) == (0, pytest.approx(expected, abs=0.005))


def test_pairing_shares_random_numbers_and_removes_what_is_shared():
    draws = {}

    def simulate(x, rng):
        draws.setdefault(x, []).append(shared := rng.normal())
        return 100 * shared + x + 0.3 * rng.normal(size=5)[x]

    result = select_best(simulate, 5, confidence=0.99, paired=True)
    assert (result.best, result.samples < 80) == (4, True)
    assert all(
        own == draws[4][: len(own)] or draws[4] == own[: len(draws[4])] for own in draws.values()
    )
    exact = select_best(lambda x, rng: 1e3 * rng.normal() + x, 3, 12, paired=True)
    assert (exact.best, 0.99 < exact.prob_best < 1) == (2, True)  # the next block may differ


def test_a_suggestion_names_its_block():
    study = Study(["a", "b"])
    study.tell("a", [1.0, 11.2, 20.9, 31.1], block=["w", "x", "y", "z"])
    study.tell("b", [1.2, 11.0, 21.0], block=["w", "x", "y"])
    asked = study.ask(6, with_block=True)
    assert ("b", "z") in asked
    assert {("a", "new block 1"), ("b", "new block 1")} <= set(asked)
    assert len(set(asked)) == 6
    assert Study(2, paired=True).ask(4, with_block=True) == [(0, 0), (1, 0), (1, 1), (0, 1)]
    study.add("c")
    study.tell("c", [50, 61], block=[("far", 1), ("far", 2)])
    assert any("No shared blocks link 'c'" in text for text in study.result().warnings)


def test_groups_speak_for_members_that_were_never_measured():
    groups = [(k // 12, k // 4) for k in range(48)]
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 9, 3, 1], 12) + rng.normal(size=12).repeat(4) + 0.2 * rng.normal(size=48)
    result = select_best(lambda i, rng: rng.normal(truth[i]), 48, 70, groups=groups)
    unseen = result.table.query("samples == 0")
    assert len(unseen) > 10
    assert np.abs(unseen["mean"] - truth[unseen.alternative]).max() < 2.5
    assert 12 <= result.best < 24
    alone = [told(np.arange(15.0).reshape(5, 3), groups=g).result() for g in (None, list("abcde"))]
    assert alone[0] == alone[1]


def test_mistakes_with_blocks_and_groups_lose_nothing():
    study = told([[1.0, 2], [2, 4]], noise_var=1)
    for call, message in (
        (lambda: study.tell(0, 1, block="x"), "blocks need the pooled belief"),
        (lambda: Study(2).tell(0, [1, 2], block=["x"]), "2 result.* but 1 blocks"),
        (lambda: Study(2).tell(0, 1, block=np.nan), "is missing"),
        (lambda: Study(3, groups="ab"), "a label for each"),
        (lambda: Study(2, groups={"a", "b"}), "a label for each"),
        (lambda: Study(2, groups=[("a", 1), "b"]), "same number of labels"),
        (lambda: Study(1001, groups=np.arange(1001) // 2), "limit is 1,000"),
        (lambda: Study(2, belief="pooled", noise_var=1), "not both"),
        (lambda: gym.make(SELECTION, data=[[1], [2]], belief="pooled", noise_var=1), "learns"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert study.result().samples == 4
