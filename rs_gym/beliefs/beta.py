"""Yes/no samples: each alternative's chance of a 1 has an independent Beta(a, b) belief."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainccinv, betaincinv, expit, ndtr

from rs_gym import checks
from rs_gym.beliefs.base import SHORTCUTS, Belief, Drawn, Number
from rs_gym.beliefs.pooling import pool_yes_no
from rs_gym.beliefs.state import EXTRA, NOISE, SD
from rs_gym.numerics.jit import Array, Key, inline, kernel, on_arrays
from rs_gym.numerics.random import TRUTH, beta_log_odds, fork, fork_each, uniform

SUCCESSES, FAILURES = EXTRA, EXTRA + 1  # its own blocks: a and b, the prior's included
_LEAST, _MOST = 1e-3, 1e9  # of a prior's a and b


@inline
def _moments(a: float, b: float) -> tuple[float, float, float]:
    """Return the mean, its deviation, and the root of a sample's expected variance."""
    noise = np.sqrt(a * b / ((a + b) * (a + b + 1.0)))
    return a / (a + b), noise / np.sqrt(a + b), noise


class Beta(Belief):
    """Yes/no samples. Its own blocks are the successes and the failures, the prior's included."""

    name = "beta"
    shortcuts = SHORTCUTS
    numbers: ClassVar[dict[str, Number]] = {
        "prior_successes": Number(1.0, _LEAST, _MOST),
        "prior_failures": Number(1.0, _LEAST, _MOST),
        "truth": Number(None, 0.0, 1.0),
    }
    other_settings = ("learn_prior",)
    extra_blocks = 2
    sample_range = (0.0, 1.0)

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> "Beta":
        if not checks.flag("learn_prior", given.get("learn_prior", False)):
            return cls(count())
        if cls is not Beta:
            raise ValueError(f'learn_prior needs belief="beta", not "{cls.name}"')
        return PooledBeta(count())

    def successes(self, state: Array) -> Array:
        """Return a view of each Beta's first parameter."""
        return self.block(state, SUCCESSES)

    def failures(self, state: Array) -> Array:
        """Return a view of each Beta's second parameter."""
        return self.block(state, FAILURES)

    def check_state(self, state: Array) -> None:
        super().check_state(state)
        counts = state[:, EXTRA * self.m : self.width]
        if ((counts < _LEAST) | (counts > 2 * _MOST)).any():
            raise ValueError(
                f"an observation's successes and failures must be {_LEAST:g} to {2 * _MOST:g}"
            )

    def unfit(self, samples: Array, alternatives: Array) -> str | None:
        for k in np.flatnonzero((samples != 0) & (samples != 1)):
            return f"{samples[k]:g} for alternative {alternatives[k]}; yes/no samples are 0 or 1"
        return None

    @classmethod
    def reverse(cls, samples: Array) -> Array:
        return np.where((samples == 0) | (samples == 1), 1 - samples, samples)

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array | None:
        self.write(state, drawn["prior_successes"], drawn["prior_failures"])
        return None

    def write(self, state: Array, a: Array, b: Array) -> None:
        """Make each belief Beta(a, b)."""
        self.successes(state)[:], self.failures(state)[:] = a, b
        self.mean(state)[:], self.sd(state)[:], self.noise(state)[:] = on_arrays(_moments)(a, b)

    def narrow(self, state: Array, pending: Array) -> None:
        """Count each pending result as a part of a success, and the rest of a failure."""
        mean, a, b = self.mean(state).copy(), self.successes(state), self.failures(state)
        self.write(state, a + pending * mean, b + pending * (1.0 - mean))
        self.mean(state)[:] = mean  # so that rounding breaks no tie
        self.count(state)[:] += pending

    def match_moments(self, state: Array, dof: Array) -> None:
        mean = np.clip(self.mean(state), _LEAST, 1.0 - _LEAST)
        size = np.maximum(mean * (1.0 - mean) / (self.sd(state) ** 2 + 1.0 / _MOST) - 1.0, 1.0)
        self.write(state, size * mean, size * (1.0 - mean))

    def rule_out(self, state: Array, out: Array) -> None:
        a, b, count = self.successes(state), self.failures(state), self.count(state)
        self.write(state, np.where(out, _LEAST, a), np.where(out, _MOST, b))
        self.sd(state)[0, out], count[0, out] = 0.0, count.max() + 1.0

    def draw_world(self, keys: Array, drawn: Drawn, hidden: Array) -> Array:
        Beta.start(self, prior := np.zeros((len(keys), self.width)), drawn, None)
        return expit(self.draws(prior, fork_each(keys, TRUTH)))

    @staticmethod
    @inline
    def sample(world: Array, b: int, m: int, i: int, key: Key) -> float:
        return 1.0 if uniform(key) < world[b, i] else 0.0

    @staticmethod
    @inline
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        state[b, SUCCESSES * m + i] += sample
        state[b, FAILURES * m + i] += 1.0 - sample
        moments = _moments(state[b, SUCCESSES * m + i], state[b, FAILURES * m + i])
        state[b, i], state[b, SD * m + i], state[b, NOISE * m + i] = moments

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        for i in range(m):
            out[i] = beta_log_odds(fork(key, i), row[SUCCESSES * m + i], row[FAILURES * m + i])

    def mean_draws(self, state: Array, keys: Array) -> Array:
        return np.asarray(expit(self.draws(state, keys)))

    def quantile(self, state: Array, z: float) -> Array:
        # The quantile is slow, and a batch has few different pairs.
        pairs = self.successes(state) + 1j * self.failures(state)
        pairs, place = np.unique(pairs, return_inverse=True)
        quantile = betainccinv if z > 0 else betaincinv
        return quantile(pairs.real, pairs.imag, max(ndtr(-abs(z)), 1e-50))[place]

    def outcomes(self, state: Array, actions: Array) -> tuple[Array, Array]:
        chance = state[np.arange(len(state)), actions]
        return np.array([0 * chance, 0 * chance + 1]), np.array([1 - chance, chance])


@kernel
def _pool_each_row(counts: Array, successes: Array, a: Array, b: Array) -> None:
    for row in range(len(counts)):
        pool_yes_no(counts[row], successes[row], a[row], b[row])


class PooledBeta(Beta):
    """Yes/no samples, with a Beta prior that is learned from all the rates. `hidden` is the 1s.

    `prior_successes` and `prior_failures` make the truth, and the belief is not told them.
    """

    knows_prior = False

    def __init__(self, m: int) -> None:
        super().__init__(m)
        self.hidden_size = m

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> Array:
        self.settle(state, hidden := np.zeros((len(state), self.m)))
        return hidden

    @staticmethod
    @inline
    def update(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
        hidden[b, i] += sample

    def start_from_sums(
        self, state: Array, hidden: Array, counts: Array, means: Array, squares: Array
    ) -> None:
        """Make a single row that of results with these counts and means."""
        hidden[0], self.count(state)[0] = np.rint(counts * means), counts
        self.settle(state, hidden)

    def settle(self, state: Array, hidden: Array) -> None:
        counts, (a, b) = self.count(state).copy(), np.empty((2, len(state), self.m))
        _pool_each_row(counts, hidden, a, b)
        self.write(state, a + hidden, b + counts - hidden)
