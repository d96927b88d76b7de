"""Independent normal beliefs with known noise, about means that stay or means that move."""

import math

import numpy as np

from rs_gym.beliefs.base import SHORTCUTS, Belief, Drawn
from rs_gym.beliefs.location_scale import LocationScale, narrow_independent, revealed, sd_after
from rs_gym.beliefs.state import EXTRA, NOISE, SD, TAKEN, leader
from rs_gym.numerics.jit import Array, Key, inline, kernel, on_arrays
from rs_gym.numerics.random import MOVES, fork, standard_normal

PRIOR_MEAN, PRIOR_SD = EXTRA, EXTRA + 1  # the own blocks of a `Drifting` belief
_MOST_NOISE = 1e8  # in deviations; a sample with so much tells nothing


@inline
def update_normal(state: Array, hidden: Array, b: int, m: int, i: int, sample: float) -> None:
    """Add sd² / (sd² + noise²) (sample - mean) to the mean, unless that is known."""
    sd, noise = state[b, SD * m + i], state[b, NOISE * m + i]
    if sd > 0.0:
        gain = sd * sd / (sd * sd + noise * noise)
        state[b, i] = sample if noise == 0.0 else state[b, i] + gain * (sample - state[b, i])
        state[b, SD * m + i] = sd_after(sd, noise)


class Normal(LocationScale):
    """Independent normal means, and noise that is known."""

    name = "normal"
    shortcuts = SHORTCUTS
    update = staticmethod(update_normal)

    def narrow(self, state: Array, pending: Array) -> None:
        narrow_independent(self, state, pending)

    def moving(self, persistence: float) -> Belief:
        if type(self) is not Normal:  # `Drifting` would drop what a subclass has changed
            return super().moving(persistence)
        return Drifting(self.m, persistence)

    def lasting_sd(self, state: Array) -> Array:
        """Return the deviation of what later samples could reveal of today's means: all of it."""
        return self.sd(state)

    @staticmethod
    @kernel
    def draw(row: Array, m: int, prepared: Array, key: Key, out: Array) -> None:
        top = row[leader(row, m)]  # taken off, so that a large offset costs no digits
        for i in range(m):
            out[i] = row[i] - top + row[SD * m + i] * standard_normal(fork(key, i))


class Drifting(Normal):
    """Each mean is a stationary autoregression, and its belief is a Kalman filter.

        mean <- prior mean + rho (mean - prior mean) + sqrt(1 - rho²) prior sd Z

    Here rho is the persistence. Its own blocks are the prior's means and deviations.
    """

    shortcuts = ("expected_loss",)
    extra_blocks = 2
    moves = True

    def __init__(self, m: int, persistence: float) -> None:
        super().__init__(m)
        self.persistence = persistence

    def start(self, state: Array, drawn: Drawn, order: Array | None) -> None:
        super().start(state, drawn, order)
        self.block(state, PRIOR_MEAN)[:] = self.mean(state)
        self.block(state, PRIOR_SD)[:] = self.sd(state)

    def move_truth(self, world: Array, state: Array, keys: Array, rows: Array) -> None:
        _move_truth(world, state, self.m, keys, rows, self.persistence)

    def predict(self, state: Array, steps: Array) -> None:
        _predict(state, self.m, steps.astype(float), self.persistence)

    def lasting_sd(self, state: Array) -> Array:
        """Return the deviation of what samples at every later step would reveal of today's means.

        Together they tell as much as one sample of rho × the mean with a noise variance x, where
        x = fresh + x noise² / (x + rho² noise²), and `fresh` is the variance that a move adds.
        """
        rho, sd, noise = self.persistence, self.sd(state), self.noise(state)
        fresh = np.sqrt(1.0 - rho * rho) * self.block(state, PRIOR_SD)
        sum_of_roots = fresh**2 + (1.0 - rho * rho) * noise**2
        x = 0.5 * (sum_of_roots + np.hypot(sum_of_roots, 2.0 * rho * fresh * noise))
        return sd * on_arrays(revealed)(rho * sd, np.sqrt(x), 1.0)

    def after_the_move(self, state: Array) -> Array:
        """Predict a step on, and find the noise with which a sample tells as much of those means.

        A sample moves the next mean by s = rho sd² / sqrt(sd² + noise²) in deviation. So would a
        sample of that mean itself, if its noise were sd' sqrt(sd'² / s² - 1).
        """
        after = state.copy()
        self.predict(after, np.ones(len(state)))
        sd, later = self.sd(state), self.sd(after)
        with np.errstate(all="ignore"):
            ratio = later / sd * np.hypot(sd, self.noise(state)) / sd / self.persistence
            noise = np.sqrt(np.maximum(ratio * ratio - 1.0, 0.0))
        self.noise(after)[:] = later * np.fmin(noise, _MOST_NOISE)
        return after


@kernel
def _move_truth(
    world: Array, obs: Array, m: int, keys: Array, rows: Array, persistence: float
) -> None:
    fresh = math.sqrt(1.0 - persistence * persistence)
    for b in range(len(obs)):
        for i in range(m if rows[b] else 0):
            z = standard_normal(fork(fork(fork(keys[b], MOVES), i), int(obs[b, TAKEN]) - 1))
            centre, spread = obs[b, PRIOR_MEAN * m + i], obs[b, PRIOR_SD * m + i]
            world[b, i] = centre + persistence * (world[b, i] - centre) + fresh * spread * z


@kernel
def _predict(state: Array, m: int, steps: Array, persistence: float) -> None:
    for b in range(len(state)):
        kept = persistence ** steps[b]
        for i in range(m if steps[b] else 0):
            centre, sd = state[b, PRIOR_MEAN * m + i], state[b, SD * m + i]
            state[b, i] = centre + kept * (state[b, i] - centre)
            # As a change from the prior, so that an alternative with no samples stays just there.
            var = state[b, PRIOR_SD * m + i] ** 2
            state[b, SD * m + i] = math.sqrt(max(var + kept * kept * (sd * sd - var), 0.0))
