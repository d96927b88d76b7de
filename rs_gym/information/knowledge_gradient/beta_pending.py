"""The exact value of one more yes/no sample, beside those whose results are still pending."""

import math

import numpy as np

from rs_gym.numerics.jit import Array, kernel


@kernel
def _expected_best(a: Array, b: Array, pending: Array) -> float:
    """Return the expected highest mean of Beta(a, b) beliefs, once their `pending` results come.

    Each mean then has a beta-binomial distribution. The chance that the highest is at most x is the
    product of their distribution functions, which is followed from the highest x down.
    """
    size = int(pending.sum()) + a.size
    means, chances, owners, n = np.empty(size), np.empty(size), np.empty(size, np.int64), 0
    for i in range(a.size):
        count, log_chance = int(pending[i]), 0.0
        for k in range(count):
            log_chance += math.log((b[i] + k) / (a[i] + b[i] + k))
        for k in range(count + 1):
            if k:
                log_chance += math.log((count - k + 1) * (a[i] + k - 1) / (k * (b[i] + count - k)))
            means[n], chances[n] = (a[i] + k) / (a[i] + b[i] + count), math.exp(log_chance)
            owners[n], n = i, n + 1
    below, all_below, total = np.ones(a.size), 1.0, 0.0
    for n in np.argsort(-means):
        share = min(chances[n] / below[owners[n]], 1.0)
        total += all_below * share * means[n]
        all_below *= 1.0 - share
        below[owners[n]] *= 1.0 - share
        if all_below < 1e-14:
            break
    return total


@kernel
def gains(a: Array, b: Array, pending: Array, actions: Array) -> Array:
    """Return the rise in the expected highest mean from a sample of each row's `actions`.

    The beliefs Beta(a, b) and the counts `pending` are (episodes, M). No result comes in between.
    """
    found = np.empty(len(a))
    for e in range(len(a)):
        more = pending[e].copy()
        more[actions[e]] += 1.0
        found[e] = _expected_best(a[e], b[e], more) - _expected_best(a[e], b[e], pending[e].copy())
    return found
