"""When results are too few, or too skewed, for the figures of a normal model to hold."""

import numpy as np
from scipy.special import ndtr, ndtri

from rs_gym.numerics.jit import Array
from rs_gym.study.inference.knowledge import Knowledge

_ENOUGH, _FEWEST = 10, 3  # results before a confidence is believed: usually, and at the least
_OF_THE_LEADERS = 0.5  # the share of the leader's results that is enough for a distant rival
_PER_SQUARED_SKEW = 25.0  # Cochran's (1977) rule for a mean to be near normal
_FURTHEST = 40.0  # deviations of the noise; no result that has yet to come is feared to be further
_FALSE_ALARMS = 0.005  # the share of normal results that each of the two tests of skew flags
_ALIKE = 0.5  # the prior odds that two close rivals are alike in general


def independent_counts(known: Knowledge) -> Array:
    """Return how many independent results each has. One that has all its blocks has enough."""
    counts = known.model.independent(known.tally).counts
    return np.where(counts < known.options.most_each, counts, np.inf)


def _gaps_in_noise(known: Knowledge, obs: Array) -> Array:
    """Return how far each mean is from changing the choice, in deviations of its own noise."""
    return known.model.task.choice.distances(obs, known.model.belief.noise(obs))[0]


def most_needed(known: Knowledge, obs: Array, close: Array) -> Array:
    """Return for each the number of results past which no shape of noise matters.

    With n results, it takes one that is n gaps away to change the choice. Those in the mask `close`
    have no such number, unless the fewest results will do.
    """
    most = np.maximum(_FURTHEST / np.maximum(_gaps_in_noise(known, obs), 1e-9), _FEWEST)
    return np.where(close & (most[close].max() > _FEWEST), np.inf, most)


def too_few(known: Knowledge, obs: Array, chosen: Array) -> Array | None:
    """Return a mask of those that need more results before `chosen` is believed best, or None.

    Skew counts where it flatters the leader: a rival's rare high results, or its own rare low ones.
    A guarantee allows for few results itself, so there only skew can call for more.
    """
    counts, edge = independent_counts(known), known.on_the_edge(obs, chosen)
    skew = known.model.independent(known.tally).skewness * np.where(chosen, -1.0, 1.0)
    needed = _PER_SQUARED_SKEW * np.maximum(skew, 0.0) ** 2 * (not known.yes_no)
    if known.procedure:
        needed *= _gaps_in_noise(known, obs) < _FURTHEST / _FEWEST
    else:
        most, share = most_needed(known, obs, edge), _OF_THE_LEADERS * counts[chosen].min()
        needed = np.maximum(needed, np.where(edge, _ENOUGH, np.clip(share, _FEWEST, _ENOUGH)))
        needed = np.minimum(needed, most)
    return _to_wait_for(known, known.judged(obs) & (counts < needed))


def unvaried(known: Knowledge, obs: Array, limit: float) -> Array | None:
    """Return a mask of those that need more results since nothing has varied, or None.

    That is their own results, or in blocks their differences from the leader. By the rule of three
    (Hanley and Lippman-Hand, 1983), it takes 3 / `limit` alike to rule out an event of that chance.
    """
    first, tally = known.compared(obs)
    short = tally.never_varied & (tally.counts < round(3.0 / limit)) & known.judged(obs)
    if not tally.counts[first]:  # a rival's difference needs a result of the leader too
        short[first] = (known.tally.counts[short] >= known.tally.counts[first]).any()
    return None if known.yes_no else _to_wait_for(known, short)


def in_gaps(known: Knowledge) -> Array | None:
    """Return a mask of those around which too little has been measured, or None."""
    found = known.model.gaps(known.tally, known.can_measure())
    return found if found.any() else None


def favoured_by_time(known: Knowledge, chosen: Array) -> Array | None:
    """Return a mask of the rivals that a trend may hide from a guarantee, and the choice; or None.

    The guarantee's tests know nothing of trends, so their margin must also cover its doubt.
    """
    assert known.procedure
    means, sd = known.tally.means, np.sqrt(np.full(known.m, known.drift.doubt))
    room = means[chosen] - means + known.procedure.margin
    is_hidden = known.active & ~chosen & (room < -ndtri(known.procedure.error) * (sd + sd[chosen]))
    return _to_wait_for(known, is_hidden | chosen) if sd.any() and is_hidden.any() else None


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
    return _to_wait_for(known, known.mask(edge) & (doubt > limit))


def _to_wait_for(known: Knowledge, short: Array) -> Array | None:
    """Return those in the mask `short` that can still get a result, or None if there are none."""
    possible = known.can_measure()
    possible[[claim.alternative for claim in known.ledger.pending]] = True
    short &= possible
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
    return (alone | shared) & (independent_counts(known) < _PER_SQUARED_SKEW * skew**2)
