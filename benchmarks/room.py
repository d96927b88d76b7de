"""What a look ahead would gain on IG, on the default entropy task: `python -m benchmarks.room`.

At beliefs that IG meets, its next-best actions are each tried once, and IG plays on to the end.
The best action's gain, summed over an episode's steps, is what a rollout policy would gain, as far
as that would meet the same beliefs (Kakade and Langford, 2002, lemma 6.1).
"""

import numpy as np

from rs_gym.beliefs.state import LEFT, TAKEN
from rs_gym.envs.engine import Engine
from rs_gym.envs.registry import make_task
from rs_gym.envs.task import Task
from rs_gym.evaluation.statistics import estimate
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys
from rs_gym.parallel import count_workers, in_order

SEED = 2028
BELIEFS, ROLLOUTS, RIVALS = 150, 4000, 2  # rollouts of each rival action, at each belief
TASK = make_task("RankingSelectionEntropy-v0")


def step(engine: Engine, actions: Array | None = None) -> Array:
    """Take `actions`, or IG's. Returns the luck: the change of entropy less its expectation."""
    values = engine.task.values
    before, gains = values.entropies(engine.obs), np.exp(values.log_gains(engine.obs))
    actions = gains.argmax(axis=1) if actions is None else actions
    engine.step(actions)
    return np.asarray(values.entropies(engine.obs) - before + gains[np.arange(len(gains)), actions])


def advantages(task: Task, greedy: int, rival: int, keys: Array) -> Array:
    """For each rollout, the final entropy after IG's action, less that after the rival one."""
    engines, rows = [Engine(task, keys.copy()) for _ in range(2)], np.arange(len(keys))
    first: list[Array | None] = [np.full(len(keys), action) for action in (greedy, rival)]
    out = np.zeros(len(keys))
    while rows.size:
        ours, theirs = (step(*pair) for pair in zip(engines, first, strict=True))
        first, spent = [None, None], 1 - engines[0].obs[0, LEFT] / TASK.budget
        out[rows] -= (0.35 + 0.62 * spent) * (
            ours - theirs
        )  # luck has mean zero, as a control variate
        ours, theirs = (engine.obs for engine in engines)
        if engines[0].ended:
            out[rows] += task.values.entropies(ours) - task.values.entropies(theirs)
        # With common random numbers, equal counts mean equal beliefs from here on.
        merged = (task.belief.count(ours) == task.belief.count(theirs)).all(axis=1)
        for engine in engines:
            engine.done |= merged
        engines[1].drop_done()
        (rows,) = engines[0].drop_done(rows)
    return out


def gains_at(number: int) -> tuple[float, float]:
    """The gain of the action that rollouts choose: on other rollouts, and on those themselves."""
    engine = Engine(TASK, episode_keys(SEED, number, number + 1))
    while engine.obs[0, TAKEN] < number % TASK.budget:
        step(engine)
    obs, belief = engine.obs[0], TASK.belief
    task = TASK.with_settings(
        prior_mean=belief.mean(obs), prior_var=belief.sd(obs) ** 2, budget=int(obs[LEFT])
    )
    ranked = np.argsort(-task.values.log_gains(engine.obs)[0], kind="stable")
    states = [(belief.mean(obs)[i], belief.sd(obs)[i]) for i in ranked]
    greedy, *rivals = (i for k, i in enumerate(ranked) if states[k] not in states[:k])  # no twins
    keys = episode_keys(SEED + 1, number * ROLLOUTS, (number + 1) * ROLLOUTS)
    found = [np.zeros(ROLLOUTS), *(advantages(task, greedy, i, keys) for i in rivals[:RIVALS])]
    one, other = np.reshape(found, (len(found), 2, -1)).mean(axis=2).T
    return 0.5 * (one[other.argmax()] + other[one.argmax()]), 0.5 * (one + other).max()


def main() -> None:
    engine = Engine(TASK, episode_keys(SEED + 2, 0, 4000))
    while not engine.ended:
        step(engine)
    loss = TASK.values.entropies(engine.obs).mean()
    gains = np.array(list(in_order(gains_at, range(BELIEFS), count_workers(None))))
    labels = "a policy that chooses by these rollouts", "at most, with any number of rollouts"
    for label, own in zip(labels, gains.T, strict=True):
        gain = estimate(TASK.budget * own / loss)
        print(f"{label}: gains {gain.mean:.2%} ± {gain.half_width:.2%} of IG's loss, {loss:.3f}")


if __name__ == "__main__":
    main()
