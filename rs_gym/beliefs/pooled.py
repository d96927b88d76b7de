"""No prior is given: the alternatives' spread and noise are learned from each other."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from rs_gym.beliefs.base import Drawn, Number
from rs_gym.beliefs.location_scale import LocationScale, narrow_independent
from rs_gym.beliefs.normal_gamma import NormalGamma
from rs_gym.beliefs.pooling import COUNTS, MEANS, SQUARES, pool_normal, unseen_noise
from rs_gym.beliefs.state import COUNT, EXTRA, NOISE, SD, leader
from rs_gym.numerics.jit import Array, Key, inline, kernel
from rs_gym.numerics.random import TRUTH, fork, normals, standard_normal
from rs_gym.numerics.simd import exp

FIRST_SAMPLES = 2  # of each alternative, for its noise


@inline
def _summarise(summary: Array, i: int, sample: float) -> None:
    """Add a sample to i's count, mean and sum of squares, by Welford's rule."""
    error = sample - summary[MEANS, i]
    summary[COUNTS, i] += 1.0
    step = error / summary[COUNTS, i]
    summary[MEANS, i] += step
    summary[SQUARES, i] += error * step * (summary[COUNTS, i] - 1.0)


@inline
def _pool(row: Array, summary: Array, m: int) -> None:
    sd, noise = row[SD * m : (SD + 1) * m], row[NOISE * m : (NOISE + 1) * m]
    pool_normal(summary, row[:m], sd, noise, row[EXTRA * m : (EXTRA + 1) * m])


@kernel
def _observe_then_pool(state: Array, hidden: Array, m: int, actions: Array, samples: Array) -> None:
    """Do as `Belief.observe`, but pool once for each row, however many samples it takes in."""
    for n in range(actions.size):
        if actions[n] >= 0:
            _summarise(hidden[n % len(state)], actions[n], samples[n])
            state[n % len(state), COUNT * m + actions[n]] += 1.0
    for b in range(len(state)):
        _pool(state[b], hidden[b], m)


class Pooled(NormalGamma):
    """Each mean is a scaled t, laid out as under normal_gamma. `hidden` is the (3, M) summary.

    `prior_mean`, `prior_var` and `noise_var` make the truth, and the belief is not told them.
    """

    name = "pooled"
    numbers: ClassVar[dict[str, Number]] = LocationScale.numbers
    other_settings = ()

    def __init__(self, m: int) -> None:
        super().__init__(m, noninformative=True)
        self.samples_needed, self.hidden_size = FIRST_SAMPLES, 3 * m

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> Self:
        return cls(count())

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        return np.zeros((len(state), 3, self.m))

    def _departures(self, keys: Array, drawn: Drawn, hidden: Array) -> tuple[Array, Array]:
        z = normals(keys, TRUTH, self.m)
        return np.sqrt(drawn["prior_var"]) * z, np.sqrt(drawn["noise_var"])

    @staticmethod
    @kernel
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        """Add the sample to i's summary; every alternative's posterior then moves."""
        _summarise(hidden[b], i, sample)
        if hidden[b, COUNTS, m - 1] >= FIRST_SAMPLES:  # first samples go in turn, and are not shown
            _pool(state[b], hidden[b], m)

    def observe(self, state: Array, hidden: Array, actions: Array, samples: Array) -> None:
        _observe_then_pool(state, hidden, self.m, actions, samples)

    def start_from_sums(
        self, state: Array, hidden: Array, counts: Array, means: Array, squares: Array
    ) -> None:
        hidden[0], self.count(state)[0] = (counts, means, squares), counts
        self.observe(state, hidden, np.zeros(0, np.int64), np.zeros(0))

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        """Make each t from one normal by Wallace's (1959) formula, which is close and quick."""
        top, sd, dof = row[leader(row, m)], row[SD * m :], row[EXTRA * m :]
        for i in range(m):
            out[i] = standard_normal(fork(key, i))
        for i in range(m):
            z = out[i] * (8.0 * dof[i] + 3.0) / (8.0 * dof[i] + 1.0)
            t = math.sqrt(dof[i] * max(exp(z * z / dof[i]) - 1.0, 0.0))
            out[i] = row[i] - top + sd[i] * math.copysign(t, z)

    def narrow(self, state: Array, pending: Array) -> None:
        narrow_independent(self, state, pending)

    def posterior(self, state: Array, hidden: Array, settled: bool) -> Array:
        """Doubt a small noise if some results tie where others vary, as they do at a kink."""
        state, (counts, means, squares) = state.copy(), hidden[0]
        if squares.any() and not squares[counts >= FIRST_SAMPLES].all():
            noise = np.sqrt(unseen_noise(means, counts))
            low = (noise > self.noise(state)[0]) & (counts >= FIRST_SAMPLES)
            self.noise(state)[0, low], self.dof(state)[0, low] = noise[low], 2.0
            sd = self.sd(state)[0]
            sd[low] = np.maximum(sd[low], noise[low] / np.sqrt(counts[low]))
        return state
