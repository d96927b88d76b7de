"""Yes/no samples: each alternative's chance of a 1 has an independent Beta(a, b) belief."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainccinv, betaincinv, expit

from rs_gym import checks
from rs_gym.beliefs.base import SHORTCUTS, Belief, Drawn, Number
from rs_gym.beliefs.state import EXTRA, NOISE, SD
from rs_gym.numerics.jit import Array, Key, inline, kernel, on_arrays
from rs_gym.numerics.random import TRUTH, beta_log_odds, fork, fork_each, uniform
from rs_gym.numerics.special import tail_beyond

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
    binary = True

    @classmethod
    def from_settings(cls, given: dict[str, Any], count: Callable[..., int]) -> "Beta":
        if not checks.is_off(given.get("learn_prior")):  # the registry sees to it for our own
            raise ValueError(f'learn_prior needs belief="beta", not "{cls.name}"')
        return cls(count())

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
        prior = np.zeros((len(keys), self.width))
        Beta.start(self, prior, drawn, None)  # a subclass may start from another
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
        return expit(self.draws(state, keys))

    def quantile(self, state: Array, z: float) -> Array:
        # The quantile is slow, and a batch has few different pairs.
        pairs = self.successes(state) + 1j * self.failures(state)
        pairs, place = np.unique(pairs, return_inverse=True)
        quantile = betainccinv if z > 0 else betaincinv
        return quantile(pairs.real, pairs.imag, tail_beyond(z))[place]

    def outcomes(self, state: Array, measured: Array) -> tuple[Array, Array]:
        chance = state[np.arange(len(state)), measured]
        samples = np.repeat([[0.0], [1.0]], len(state), axis=1)
        return samples, np.array([1 - chance, chance])
