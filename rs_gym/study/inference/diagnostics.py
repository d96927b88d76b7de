"""When results are too few, or too skewed, for the figures of a normal model to hold."""

import numpy as np
from scipy.special import ndtr, ndtri

from rs_gym.numerics.jit import Array
from rs_gym.study.inference.knowledge import Knowledge

ENOUGH = 10  # results of each alternative, before a confidence is believed
_PER_SQUARED_SKEW = 25.0  # Cochran's (1977) rule for a mean to be near normal
_OUT_OF_REACH, _ENOUGH_THERE = 10.0, 3  # deviations of the noise behind, and the results for that
_FALSE_ALARMS = 0.005  # the share of normal results that each of the two tests of skew flags
_ALIKE = 0.5  # the prior odds that two close rivals are alike in general


def independent_counts(known: Knowledge) -> Array:
    """Return how many independent results each has. One that has all its blocks has enough."""
    counts = known.model.independent(known.tally).counts
    return np.where(counts < known.options.most_each, counts, np.inf)


def out_of_reach(known: Knowledge, chosen: Array) -> Array:
    """Return a mask of those so far from changing the choice that no shape of noise matters.

    `chosen` (M,) is a mask of the current choice.
    """
    obs = known.model.state()
    mean, reach = known.model.belief.mean(obs)[0], _OUT_OF_REACH * known.model.belief.noise(obs)[0]
    rest = ~chosen & (known.tally.counts > 0)
    highest, hoped = (np.max(x, where=rest, initial=-np.inf) for x in (mean, mean + reach))
    lowest, feared = mean[chosen].min(), (mean - reach)[chosen].min()
    safe, lost = (
        (mean - reach > highest) & (mean > hoped),
        (mean + reach < lowest) & (mean < feared),
    )
    return np.where(chosen, safe, lost)


def too_few(known: Knowledge, chosen: Array, few: bool = True) -> Array | None:
    """Return a mask of those that need more results before `chosen` is believed best, or None.

    With `few` false, only skew can call for more results.

    Skew counts where it flatters the leader: a rival's rare high results, or its own rare low ones.
    """
    needed = np.full(known.m, ENOUGH * few, float)
    if not known.yes_no:
        skew = known.model.independent(known.tally).skewness * np.where(chosen, -1.0, 1.0)
        needed = np.maximum(needed, _PER_SQUARED_SKEW * np.maximum(skew, 0.0) ** 2)
        needed[out_of_reach(known, chosen)] = _ENOUGH_THERE * few
    if known.smooth:  # the others are known through their neighbours
        obs = known.state()
        distances = known.model.task.choice.distances(obs, known.model.belief.sd(obs))[0]
        needed = np.maximum(needed, ENOUGH * known.tally.squares.any())
        needed *= chosen | (np.arange(known.m) == np.where(chosen, np.inf, distances).argmin())
    return _to_wait_for(known, known.active & (independent_counts(known) < needed))


def could_be_alike(known: Knowledge, obs: Array, chosen: Array, limit: float) -> Array | None:
    """Return a mask of the two on the edge of the choice, if the doubt between them passes `limit`.

    Close rivals are often alike in general, and differ only by the luck of the given blocks. Their
    results then say nothing of the unseen ones, and a study that looks after each result soon finds
    a lead. With a share f seen and a lead of z deviations, the chance that it is wrong is then
    Φ(-z √f). This weighs that case by its Bayes factor against a unit-information prior (Kass and
    Wasserman, 1995).
    """
    if known.options.blocks is None or chosen.all():
        return None
    mean, sd = known.model.belief.mean(obs)[0], known.model.belief.sd(obs)[0]
    last = np.where(chosen, mean, np.inf).argmin()
    leads = np.where(chosen, np.inf, (mean[last] - mean) / (np.hypot(sd, sd[last]) + 1e-150))
    edge, z = [last, leads.argmin()], min(leads.min(), 1e3)
    seen = (n := known.tally.counts[edge].min()) / known.options.most_each
    odds = _ALIKE * np.sqrt(1.0 + n) * np.exp(-0.5 * z * z * (1.0 - seen) * n / (1.0 + n))
    doubt = (ndtr(-z) + odds * ndtr(-z * np.sqrt(seen))) / (1.0 + odds)
    return _to_wait_for(known, np.isin(np.arange(known.m), edge) & (doubt > limit))


def _to_wait_for(known: Knowledge, short: Array) -> Array | None:
    """Return those in the mask `short` that can still get a result, or None if there are none."""
    short &= known.can_measure() | np.isin(np.arange(known.m), [c[0] for c in known.ledger.pending])
    return short if short.any() else None


def skewed(known: Knowledge) -> Array:
    """Return a mask of those whose skew is too great to ignore, for their number of results.

    The skew must also be beyond chance, alone or together with that of the others.
    """
    n, skew = (tally := known.model.independent(known.tally)).counts, tally.skewness
    if known.yes_no or not (tested := n >= 3).any():
        return np.zeros(len(n), bool)
    z = np.zeros(len(n))
    k = n[tested]
    z[tested] = skew[tested] / np.sqrt(6.0 * (k - 2.0) / ((k + 1.0) * (k + 3.0)))
    together = z @ np.sqrt(n) / np.sqrt(k.sum())
    alone = np.abs(z) > 0.3 - ndtri(_FALSE_ALARMS / len(k))  # the tails of z are a little heavy
    shared = (abs(together) > -ndtri(_FALSE_ALARMS)) & (z * together > 0)
    return np.asarray((alone | shared) & (independent_counts(known) < _PER_SQUARED_SKEW * skew**2))
