"""The simulation literature's rules: OCBA, OCBA for linear loss, LL(S) and AOAP.

They read each alternative's own mean and deviation, so they ignore correlations when they choose.
None measures what is known while anything is unknown.
"""

import math
from typing import cast

import numpy as np

from baselines.base import Baseline
from rs_gym.beliefs.location_scale import LocationScale, sd_after, welch
from rs_gym.beliefs.state import NOISE, SD, leader
from rs_gym.envs.task import Task
from rs_gym.information.choice import BestFew, BestOne
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.random import uniforms
from rs_gym.numerics.special import FAR, LEAST, log_add, log_subtract


@inline
def _noise(row: Array, m: int, i: int) -> float:
    """Return i's noise; or its deviation if it has none, since it still needs one sample."""
    return float(row[NOISE * m + i] if row[NOISE * m + i] > 0.0 else row[SD * m + i])


@kernel
def _ocba_shares(obs: Array, m: int) -> Array:
    """Return the OCBA shares (episodes, M).

    They are w_j = noise_j² / gap_j², and the leader's is its noise × sqrt(sum of w_j² / noise_j²).
    """
    out, logs = np.zeros((len(obs), m)), np.empty(m)
    for b in range(len(obs)):
        row, first = obs[b], leader(obs[b], m)
        rivals = -math.inf
        for j in range(m):
            logs[j] = -math.inf
            if j != first and row[SD * m + j] + row[SD * m + first] > 0.0:
                # A tie has the limit of ever smaller gaps: the tied share the whole.
                gap = math.log(max(row[first] - row[j], 1e-300))
                noise = math.log(_noise(row, m, j if row[SD * m + j] > 0.0 else first))
                rivals = log_add(rivals, 2.0 * noise - 4.0 * gap)
                logs[j] = 2.0 * (noise - gap) if row[SD * m + j] > 0.0 else -math.inf
        if row[SD * m + first] > 0.0:
            logs[first] = math.log(_noise(row, m, first)) + 0.5 * rivals
        top = logs.max()
        for j in range(m):
            out[b, j] = math.exp(logs[j] - top) if top > -math.inf else 1.0
        out[b] /= out[b].sum()
    return out


@inline
def _log_pair_loss(belief: LocationScale, row: Array, m: int, i: int, j: int, sd_i: float) -> float:
    """Return the log of one Bonferroni term, with i's deviation set to `sd_i`."""
    sd_j = row[SD * m + j]
    if sd_i == 0.0 and sd_j == 0.0:
        return -math.inf
    dof = welch(sd_i * sd_i, sd_j * sd_j, belief.dof_of(row, m, i), belief.dof_of(row, m, j))
    return belief.log_loss(abs(row[i] - row[j]), math.sqrt(sd_i * sd_i + sd_j * sd_j), dof)


@inline
def _are_alike(belief: LocationScale, row: Array, m: int, i: int, j: int) -> bool:
    """Return whether i and j are believed the same, as untried ones often are."""
    same = row[i] == row[j] and row[SD * m + i] == row[SD * m + j]
    same = same and row[NOISE * m + i] == row[NOISE * m + j]
    return bool(same and belief.dof_of(row, m, i) == belief.dof_of(row, m, j))


@kernel
def _ocba_ll_gains(belief: LocationScale, obs: Array, m: int) -> Array:
    out = np.empty((len(obs), m))
    for b in range(len(obs)):
        row, first = obs[b], leader(obs[b], m)
        own = sd_after(row[SD * m + first], row[NOISE * m + first])
        out[b, first] = LEAST
        last, for_rival, for_leader = -1, 0.0, 0.0  # what the last rival's pair gains, by each
        for j in range(m):
            if j != first:
                if last < 0 or not _are_alike(belief, row, m, last, j):
                    now = _log_pair_loss(belief, row, m, j, first, row[SD * m + j])
                    less = sd_after(row[SD * m + j], row[NOISE * m + j])
                    for_rival = log_subtract(now, _log_pair_loss(belief, row, m, j, first, less))
                    for_leader = log_subtract(now, _log_pair_loss(belief, row, m, first, j, own))
                out[b, j], last = max(for_rival, LEAST), j
                out[b, first] = log_add(out[b, first], for_leader)
    return out


@kernel
def _log_lls_weight(
    belief: LocationScale, row: Array, m: int, i: int, first: int, with_first: bool
) -> float:
    """Return log gamma_i: how fast i's Bonferroni term falls with the variance of its gap."""
    own, other = row[SD * m + i] ** 2, row[SD * m + first] ** 2 if with_first else 0.0
    if own + other == 0.0:
        return -math.inf
    z_squared = min((row[first] - row[i]) ** 2 / (own + other), 1e300)
    dof = welch(own, other, belief.dof_of(row, m, i), belief.dof_of(row, m, first))
    return belief.log_loss_slope(z_squared, dof) - 0.5 * math.log(own + other)


@kernel
def _share_out(row: Array, m: int, first: int, log_gamma: Array, kept: Array, out: Array) -> None:
    """Overwrite out (M,) with each kept one's part of one more sample, and the rest with -inf.

        part_i = (1 + sum of n_j) share_i - n_i,   share_i in proportion to noise_i sqrt(gamma_i)

    where n_i = noise_i² / sd_i² is the number of samples that i's belief is worth. The leader's
    gamma, which is overwritten too, is the sum of its rivals'.
    """
    log_gamma[first] = -math.inf
    for i in range(m):
        # A known rival takes no samples, but is still a reason to measure the leader.
        if i != first and (kept[i] or row[SD * m + i] == 0.0):
            log_gamma[first] = log_add(log_gamma[first], log_gamma[i])
    for i in range(m):
        out[i] = 0.5 * log_gamma[i] + np.log(_noise(row, m, i)) if kept[i] else -math.inf
    top, shares, samples = out[leader(out, m)], 0.0, 1.0
    for i in range(m):
        if kept[i]:
            out[i] = math.exp(out[i] - top) if top > -math.inf else 1.0
            shares, samples = shares + out[i], samples + _samples_worth(row, m, i)
    for i in range(m):
        if kept[i]:
            out[i] = samples / shares * out[i] - _samples_worth(row, m, i)


@inline
def _samples_worth(row: Array, m: int, i: int) -> float:
    return min(_noise(row, m, i) / row[SD * m + i], FAR) ** 2


@kernel
def _lls_samples(belief: LocationScale, obs: Array, m: int) -> Array:
    """(episodes, M): Appendix B of Frazier, Powell and Dayanik (2008), for a stage of one sample.

    Share the sample out, drop those whose part is negative, and share again until none is.
    """
    out, log_gamma = np.full((len(obs), m), -math.inf), np.empty(m)
    for b in range(len(obs)):
        row, first = obs[b], leader(obs[b], m)
        kept = row[SD * m : (SD + 1) * m] > 0.0
        again, stale = kept.any(), True
        while again:
            if stale:  # the weights change only when the leader is dropped
                for i in range(m):
                    log_gamma[i] = _log_lls_weight(belief, row, m, i, first, kept[first])
            _share_out(row, m, first, log_gamma, kept, out[b])
            most, again, stale = leader(out[b], m), False, False
            for i in range(m):
                if kept[i] and out[b, i] < 0.0 and i != most:
                    kept[i], again, stale = False, True, stale or i == first
    return out


@inline
def _separation(gap: float, sd_a: float, sd_b: float) -> float:
    var = sd_a * sd_a + sd_b * sd_b
    return math.inf if var == 0.0 else gap * gap / var


@kernel
def _aoap_values(obs: Array, m: int) -> Array:
    """Return the leader's least separation from a rival, after a sample of each alternative."""
    out = np.empty((len(obs), m))
    for b in range(len(obs)):
        row, first = obs[b], leader(obs[b], m)
        sd = row[SD * m + first]
        closest, least, next_least = -1, math.inf, math.inf
        out[b, first] = math.inf
        for j in range(m):
            if j != first:
                gap, own = row[first] - row[j], row[SD * m + j]
                now = _separation(gap, sd, own)
                if now < least:
                    closest, least, next_least = j, now, least
                else:
                    next_least = min(next_least, now)
                out[b, j] = _separation(gap, sd, sd_after(own, row[NOISE * m + j]))
                after = _separation(gap, sd_after(sd, row[NOISE * m + first]), own)
                out[b, first] = min(out[b, first], after)
        for j in range(m):
            if j != first:
                out[b, j] = min(out[b, j], next_least if j == closest else least)
    return out


class _AmongUnknown(Baseline):
    def _unknown(self, obs: Array, scores: Array) -> Array:
        return np.where(self.task.belief.sd(obs) > 0, scores, -np.inf)


def _ocba_shares_of_few(choice: BestFew, mean: Array, noise: Array) -> Array:
    """Return OCBA-m's shares (Chen, He, Fu and Lee, 2008).

    They are (noise / distance)², where the distance is from a level between those in and out.
    """
    distance = np.abs(mean - np.mean(choice.edge(mean), axis=0))
    logs = np.log(np.maximum(noise, 1e-300)) - np.log(np.maximum(distance, 1e-300))
    shares = np.exp(2.0 * (logs - logs.max(axis=1, keepdims=True)))
    return shares / shares.sum(axis=1, keepdims=True)


class _ByShares(_AmongUnknown):
    def objection(self, task: Task) -> str | None:
        known = isinstance(task.choice, BestOne | BestFew)
        return None if known else f"it has no shares for {task.choice.name}"

    def _shares(self, obs: Array) -> Array:
        belief, choice = self.task.belief, self.task.choice
        if not isinstance(choice, BestFew):
            return _ocba_shares(obs, self.m)
        sd, noise = belief.sd(obs), belief.noise(obs)
        return _ocba_shares_of_few(choice, belief.mean(obs), np.where(noise * sd > 0, noise, sd))


class OCBA(_ByShares):
    """Measure the alternative furthest below its OCBA share of the samples ("most starving")."""

    name = "ocba"
    default_warmup = 1

    def _scores(self, obs: Array, keys: Array) -> Array:
        count = self.task.belief.count(obs)
        total = count.sum(axis=1, keepdims=True) + 1.0
        return self._unknown(obs, total * self._shares(obs) - count)


class OCBARandom(_ByShares):
    """Draw the alternative from the OCBA shares."""

    name = "ocba_random"
    default_stop = "kg_star"
    default_warmup = 1

    def _scores(self, obs: Array, keys: Array) -> Array:
        # The first of exponential clocks to ring wins in proportion to its rate.
        clocks = -np.log(uniforms(keys, 0, self.m))
        return self._unknown(obs, self._shares(obs) / clocks)


class _ByTails(_AmongUnknown):
    only_best_one = True

    def objection(self, task: Task) -> str | None:
        if isinstance(task.belief, LocationScale):
            return None
        return f"it needs normal or Student tails, which the {task.belief.name} belief has not"


class OCBALL(_ByTails):
    """Measure where a smaller variance lowers the Bonferroni bound on the loss most (in logs)."""

    name = "ocba_ll"

    def _scores(self, obs: Array, keys: Array) -> Array:
        belief = cast(LocationScale, self.task.belief)
        return self._unknown(obs, _ocba_ll_gains(belief, obs, self.m))


class LLS(_ByTails):
    """LL(S) with stages of one sample: Appendix B of Frazier, Powell and Dayanik (2008).

    Shares grow with the noise deviation, and with unknown variance the density is Student's.
    """

    name = "lls"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return _lls_samples(cast(LocationScale, self.task.belief), obs, self.m)


class AOAP(_AmongUnknown):
    """Measure where a smaller variance best separates the leader from its closest rival."""

    name = "aoap"
    default_stop = "kg_star"
    only_best_one = True
    default_warmup = 1

    def objection(self, task: Task) -> str | None:
        if isinstance(task.belief, LocationScale):
            return None
        return "it needs normal samples: with others, rivals tie and it locks onto the leader"

    def _scores(self, obs: Array, keys: Array) -> Array:
        return self._unknown(obs, _aoap_values(obs, self.m))
