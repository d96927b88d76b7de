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

    def bound(self, state, z):
        rate = self.block(state, EXTRA)
        return special.gammaincinv(self.mean(state) * rate, special.ndtr(z)) / rate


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

    def configure(self, settings):
        self.prices = Prices(settings["cost"], self.budget)


register_task(PaidSelection.id, PaidSelection)
