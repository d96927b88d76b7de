"""The best shares for samples whose results all come at the end (Che and Namkoong, 2023).

Giving n_i samples to each alternative is worth V = E max (mean_i + s_i Z_i), where
s_i = sd_i² / sqrt(sd_i² + noise_i² / n_i) is the deviation of that mean's move. By Stein's lemma

    dV/ds_i = s_i × the integral of G h_i (H - h_i),

where G is the distribution of the maximum, h_i = density_i / distribution_i, and H is their sum.
At the best shares, every alternative that has one has the same dV/dn_i.

Where samples are weak, V is not concave, and alike alternatives may all be level at shares that are
too small to tell anything (Frazier and Powell, 2010). So a thin plan is also tried among fewer.
Yes/no samples are planned by `planning_beta`.
"""

import collections
import threading

import numpy as np

from rs_gym.beliefs.base import Belief
from rs_gym.beliefs.location_scale import LocationScale, revealed
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.state import EXTRA, NOISE, SD
from rs_gym.information import planning_beta
from rs_gym.information.correct_selection.quadrature import (
    BELOW,
    DENSITY,
    floors,
    lay_grid,
    tabulate,
)
from rs_gym.numerics.jit import Array, kernel

MOST_ALTERNATIVES = 10_000  # a yes/no plan holds 25 kB for each
_STEPS, _POWER = 12, 0.7  # of share <- share × (dV/dn)^power, from equal shares
_LAST_SHARE = 0.9  # of the samples left, from which a round is as good as the last
_THIN = 0.4  # of the variance; of alike alternatives, the best number leaves more than this
_CUT, _TRIAL_STEPS = 0.21, 2  # a trial among fewer drops the least shares, up to this in all
_LEAST_RISE = 0.005  # of the widest move, for which a trial is kept; less may be the grid's error
_REACH, _PANEL = 5.0, 6.0  # of the grid, in deviations; shares need few digits
_NARROWEST = 0.01  # of the widest move; a known mean is given this, so that it has a density
_SHARPEST = 1e3  # the most that a belief's deviation is taken to be, over that of the noise
_ENOUGH = 20  # yes/no results, from which a prior that is learned from them is trusted
_KEPT = 8  # plans of each thread, since a network takes its episodes in several parts
_latest = threading.local()


@kernel
def _fill_slopes(normal: LocationScale, moves: Array, m: int, floor: float, out: Array) -> float:
    """Overwrite out (M,) with each dV/ds_i over s_i, and return V less the best mean.

    `moves` has the means, and then each s_i.
    """
    mean, alive, x, weight = lay_grid(normal, moves, m, floor, moves[m:], _REACH, _PANEL)
    table, hazards = np.empty((3, x.size)), np.zeros((alive.size + 1, x.size))
    for a in range(alive.size):
        tabulate(normal, x, mean[alive[a]], moves[m + alive[a]], np.inf, table)
        for n in range(x.size):
            hazards[a, n] = table[DENSITY, n] / (table[BELOW, n] + 1e-300)
            hazards[-1, n] += hazards[a, n]
            weight[n] *= table[BELOW, n]
    out[:] = 0.0
    for a in range(alive.size):
        for n in range(x.size):
            out[alive[a]] += weight[n] * hazards[a, n] * (hazards[-1, n] - hazards[a, n])
    return float((weight * hazards[-1] * (x - mean.max())).sum())


@kernel
def _settle(
    normal: LocationScale, row: Array, floor: float, samples: float, steps: int, share: Array
) -> tuple[float, float]:
    """Improve `share` (M,) in place. Return about what it gains, and the widest of its moves."""
    m, gain, widest = share.size, 0.0, 0.0
    sd, noise, moves, slopes = row[SD * m :], row[NOISE * m :], row[: 2 * m].copy(), np.empty(m)
    for step in range(steps + 1):
        total, widest = share.sum(), 0.0
        for i in range(m):
            share[i] = share[i] / total if total > 0.0 else 0.0
            moves[m + i] = sd[i] * revealed(sd[i], noise[i], share[i] * samples)
            widest = max(widest, moves[m + i])
        if step == steps or widest == 0.0:
            break
        for i in range(m):
            moves[m + i] = max(moves[m + i], _NARROWEST * widest)
        gain = _fill_slopes(normal, moves, m, floor, slopes)
        for i in range(m):
            if share[i] > 0.0:  # s ds/dn = s² / (2 n (1 + n sd² / noise²))
                n, ratio = share[i] * samples, min(sd[i] / noise[i], _SHARPEST)
                rise = (sd[i] / widest * revealed(sd[i], noise[i], n)) ** 2 / n
                share[i] *= (slopes[i] * widest * rise / (1.0 + n * ratio * ratio)) ** _POWER
    return gain, widest


@kernel
def _is_thin(row: Array, samples: float, share: Array) -> bool:
    """Return whether the shares would leave much of the variance of those that get them."""
    m, left = share.size, 0.0
    for i in range(m):
        if share[i] > 0.0:
            part = revealed(row[SD * m + i], row[NOISE * m + i], share[i] * samples)
            left += share[i] * (1.0 - part * part)
    return left > _THIN


@kernel
def _fill_shares(
    normal: LocationScale, obs: Array, floor: Array, samples: Array, is_last: Array, out: Array
) -> None:
    """Overwrite out (episodes, M) as `best_shares` says."""
    m = out.shape[1]
    for b in range(len(obs)):
        row, share = obs[b], out[b]
        for i in range(m):
            share[i] = row[SD * m + i] > 0.0
        gain, widest = _settle(normal, row, floor[b], samples[b], _STEPS, share)
        while is_last[b] and _is_thin(row, samples[b], share):
            fewer, cut = share.copy(), 0.0
            for i in np.argsort(-share, kind="mergesort")[::-1]:
                cut += share[i]
                if cut > _CUT:
                    break
                fewer[i] = 0.0
            found, _ = _settle(normal, row, floor[b], samples[b], _TRIAL_STEPS, fewer)
            if not found > gain + _LEAST_RISE * widest:
                break
            gain, share[:] = found, fewer


def best_shares(
    belief: Belief, obs: Array, samples: Array, is_last: Array, later: Array | float = 0.0
) -> Array:
    """Return each alternative's share (episodes, M) of that row's number of `samples`.

    Of those samples, so many as `later` come after this round.
    Beliefs are taken to be independent, and normal unless `planning_beta` serves them. A row is all
    zeros if the samples are next to sure not to change the choice. A thin normal plan is tried
    among fewer only where it `is_last`, since with rounds to come a wide first look does better.
    """
    m, out = belief.m, np.empty((len(obs), belief.m))
    is_exact = np.zeros(len(obs), bool)
    if belief.binary:
        # Whether to pass some alternatives over turns on the prior, so a guess at it will not do.
        is_informed = belief.knows_prior | (belief.count(obs).sum(axis=1) >= _ENOUGH)
        worth = samples + later * planning_beta.aiming_bonus(belief.mean(obs))
        is_exact = is_informed & (worth <= planning_beta.MOST_SAMPLES)
        is_last = is_last & is_informed
        if is_exact.any():  # or its kernels would compile for nothing
            out[is_exact] = planning_beta.best_shares(obs[is_exact], m, worth[is_exact])
    rest = ~is_exact
    if rest.any():
        obs, shares = obs[rest], out[rest]
        _fill_shares(Normal(m), obs, floors(obs[:, :m]), samples[rest], is_last[rest], shares)
        out[rest] = shares
    return out


def _kept_shares(belief: Belief, obs: Array, samples: Array, is_last: Array, later: Array) -> Array:
    """Return `best_shares`, which are found once for all the steps of a round."""
    given = np.column_stack([obs[:, : EXTRA * belief.m], samples, is_last, later])
    plans = vars(_latest).setdefault("plans", collections.deque(maxlen=_KEPT))
    for kind, earlier, shares in plans:
        is_like = kind is type(belief) and np.array_equal(earlier[:2], given[:2])
        if is_like and np.array_equal(earlier, given):
            return shares
    shares = best_shares(belief, given, samples, is_last, later)
    plans.appendleft((type(belief), given, shares))
    return shares


def _for_first_samples(obs: Array, counts: Array) -> Array:
    """Return the planned `counts` (episodes, M), raised where one sample would reveal most.

    There a plan asks for a small part of a sample, whose turn would never come. With r = sd² /
    noise² and n planned, a whole one is worth (1 + n r)² / (1 + r) times the plan's marginal
    sample. It gets the count at which that would be so with r = 1.
    """
    m = counts.shape[1]
    with np.errstate(all="ignore"):
        ratio = obs[:, SD * m : (SD + 1) * m] / obs[:, NOISE * m : (NOISE + 1) * m]
    r = np.clip(np.nan_to_num(ratio), 1.0, _SHARPEST) ** 2
    return np.maximum((1.0 + counts * r) * np.sqrt(2.0 / (1.0 + r)) - 1.0, counts)


def shortfalls(
    belief: Belief, obs: Array, left: Array, pending: Array, round_size: float, ahead: float
) -> Array:
    """Return how far each one's `pending` results (episodes, M) are short of its share of a round.

    `obs` lacks those results, and `left` more samples can be taken. The plan is for the round and
    `ahead` times the samples after it. An alternative with no share has minus infinity.
    """
    waiting = pending.sum(axis=1)
    left = left + waiting
    coming = np.minimum(round_size, left)
    planned = coming + ahead * (left - coming)
    shares = _kept_shares(belief, obs, planned, coming >= _LAST_SHARE * left, planned - coming)
    planned = np.maximum(planned, 1.0)[:, None]
    first = _for_first_samples(obs, shares * planned) / planned
    due = np.where(pending > 0, shares, first) * np.maximum(coming, waiting + 1)[:, None]
    return np.where(shares > 0.0, due - pending, -np.inf)
