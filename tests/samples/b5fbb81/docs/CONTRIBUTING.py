import math

import numpy as np
from scipy import special, stats

from rs_gym.beliefs.base import Belief, Number
from rs_gym.beliefs.state import EXTRA, NOISE, SD
from rs_gym.information.base import Values
from rs_gym.information.registry import register_belief
from rs_gym.numerics.jit import kernel
from rs_gym.numerics.random import TRUTH, chi_square_ratio, fork, uniform, uniforms


class Rate(Belief):
    name = "rate"
    numbers = {"prior_rate": Number(1.0, 1.0, 100.0), "truth": Number(None, 0.0, 10.0)}
    sample_range = (0.0, np.inf)
    shortcuts = ("expected_loss",)
    extra_blocks = 1  # the gamma's rate parameter; its shape is that times the mean

    def start(self, state, drawn, order):
        rate = drawn["prior_rate"]  # the prior is Gamma(2, rate)
        self.mean(state)[:], self.block(state, EXTRA)[:] = 2 / rate, rate
        self.sd(state)[:], self.noise(state)[:] = np.sqrt(2) / rate, np.sqrt(2 / rate)

    def draw_world(self, keys, drawn, hidden):
        return special.gammaincinv(2, uniforms(keys, TRUTH, self.m)) / drawn["prior_rate"]

    @staticmethod
    @kernel
    def sample(world, b, m, i, key):
        count, time = 0, -math.log(uniform(key))
        while time < world[b, i]:
            count += 1
            time -= math.log(uniform(fork(key, count)))
        return float(count)

    @staticmethod
    @kernel
    def update(state, hidden, b, m, i, sample):
        rate = state[b, EXTRA * m + i]
        mean = (state[b, i] * rate + sample) / (rate + 1)
        state[b, i], state[b, EXTRA * m + i] = mean, rate + 1
        state[b, SD * m + i], state[b, NOISE * m + i] = (
            math.sqrt(mean / (rate + 1)),
            math.sqrt(mean),
        )

    @staticmethod
    @kernel
    def draw(row, m, prepared, key, out):
        for i in range(m):
            out[i] = row[i] * chi_square_ratio(fork(key, i), 2 * row[i] * row[EXTRA * m + i])

    def mean_draws(self, state, keys):
        return self.draws(state, keys)  # which are on the means' own scale already

    def quantile(self, state, z):
        rate = self.block(state, EXTRA)
        return special.gammaincinv(self.mean(state) * rate, special.ndtr(z)) / rate

    def rule_out(self, state, out):
        self.mean(state)[0, out], self.block(state, EXTRA)[0, out] = 1e-12, 1e12
        self.sd(state)[0, out], self.count(state)[0, out] = 0.0, self.count(state).max() + 1


class RateValues(Values):
    belief_type = Rate

    def log_kg(self, obs):
        mean, rate = self.belief.mean(obs), self.belief.block(obs, EXTRA)
        threshold, count = self.choice.thresholds(obs), np.arange(60)[:, None, None]
        past = ((mean * rate + count) / (rate + 1) - threshold) * np.where(mean > threshold, -1, 1)
        chance = stats.nbinom.pmf(count, mean * rate, rate / (rate + 1))
        return np.log((chance * np.maximum(past, 0)).sum(axis=0) + 1e-300)


register_belief(RateValues)

from rs_gym.envs.prices import Prices
from rs_gym.envs.registry import register_task
from rs_gym.envs.task import Task


class PaidSelection(Task):
    """Select the best mean, where each of a fixed number of samples has its price."""

    id = "PaidSelection-v0"
    defaults = {"budget": 50, "cost": 0.001}
    shortcuts = ("expected_loss",)

    def configure(self, settings):
        self.prices = Prices(settings["cost"], self.budget)


register_task(PaidSelection.id, PaidSelection)

class Switching(Task):
    """Select the best mean, where it costs to measure another alternative than the last."""

    id = "Switching-v0"
    defaults = {"budget": 20, "fee": 0.02}
    shortcuts = ("expected_loss",)

    def configure(self, settings):
        self.fee = settings["fee"]

    def extra_columns(self, m):
        return m  # the last alternative, one-hot

    def start(self, obs, keys, order):
        return super().start(obs, keys, order) | {"switches": np.zeros(len(obs))}

    def pay(self, episodes, actions):
        last, rows = episodes.obs[:, self.problem.task_columns], np.flatnonzero(actions >= 0)
        switched = (actions >= 0) & last.any(axis=1) & (last.argmax(axis=1) != actions)
        last[rows] = np.eye(self.m)[actions[rows]]
        episodes.state["switches"] += switched
        episodes.paid += self.fee * switched
        return -self.fee * switched


register_task(Switching.id, Switching)
