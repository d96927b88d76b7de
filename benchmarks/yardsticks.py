"""The same policies in plain Python and NumPy, to time the product against."""

import math

import numpy as np
from scipy import special, stats

from rs_gym.numerics.jit import Array


def kg_textbook(m: int, budget: int, episodes: int) -> float:
    """KG's mean opportunity cost, an episode at a time, with scipy.stats."""
    rng, total = np.random.default_rng(0), 0.0
    for _ in range(episodes):
        truth, mean, var = rng.normal(size=m), np.zeros(m), np.ones(m)
        for _ in range(budget):
            spread = var / np.sqrt(var + 1.0)
            second, first = np.sort(mean)[-2:]
            z = -np.abs(mean - np.where(mean == first, second, first)) / spread
            i = np.argmax(spread * (z * stats.norm.cdf(z) + stats.norm.pdf(z)))
            gain = var[i] / (var[i] + 1.0)
            mean[i] += gain * (truth[i] + rng.normal() - mean[i])
            var[i] *= 1.0 - gain
        total += truth.max() - truth[mean.argmax()]
    return total / episodes


def kg_batched(m: int, budget: int, episodes: int) -> float:
    """The same in cache-sized batches, updating only what a measurement changes."""
    rng, total, size = np.random.default_rng(0), 0.0, 16384 // m
    for start in range(0, episodes, size):
        rows = np.arange(min(size, episodes - start))
        truth = rng.normal(size=(len(rows), m))
        mean, var, spread = np.zeros_like(truth), np.ones_like(truth), np.full_like(truth, 0.5**0.5)
        for _ in range(budget):
            best = mean.argmax(axis=1)
            z = mean - mean[rows, best][:, None]
            z[rows, best] = -np.inf
            z[rows, best] = z[rows, z.argmax(axis=1)]
            z /= spread
            factor = np.exp(-0.5 * z * z)
            factor *= 1 / math.sqrt(2 * math.pi)
            factor += z * special.ndtr(z)
            factor *= spread
            at = rows, factor.argmax(axis=1)
            gain = var[at] / (var[at] + 1.0)
            mean[at] += gain * (truth[at] + rng.standard_normal(len(rows)) - mean[at])
            var[at] = gain
            spread[at] = gain / np.sqrt(gain + 1.0)
        total += (truth.max(axis=1) - truth[rows, mean.argmax(axis=1)]).sum()
    return total / episodes


def algorithm_1(
    mean: Array,
    var: Array,
    approximate: bool,
    rng: np.random.Generator,
    outcomes: int = 15,
    draws: int = 100,
) -> Array:
    """Delshad and Khademi's expected information after measuring each, with noise 1.

    Its two outer loops are as printed; the inner ones are NumPy's.
    """
    m, information = len(mean), np.zeros(len(mean))
    for j in range(m):
        for _ in range(outcomes):
            sample = rng.normal(rng.normal(mean[j], math.sqrt(var[j])), 1.0)
            after, left = mean.copy(), var.copy()
            left[j] = var[j] / (var[j] + 1.0)
            after[j] += left[j] * (sample - mean[j])
            if approximate:
                beats = special.ndtr((after[:, None] - after) / np.sqrt(left[:, None] + left))
                np.fill_diagonal(beats, 1.0)
                p = beats.prod(axis=1) + beats.min(axis=1)
            else:
                theta = after + np.sqrt(left) * rng.standard_normal((draws, m))
                p = np.bincount(theta.argmax(axis=1), minlength=m)
            information[j] -= special.entr(p / p.sum()).sum() / outcomes
    return information


def correlated_kg(mean: Array, cov: Array) -> Array:
    """Sort the lines by slope, scan for their upper envelope, and sum over its corners; noise 1."""
    factors = np.empty(len(mean))
    for j in range(len(mean)):
        slopes = cov[j] / math.sqrt(cov[j, j] + 1.0)
        order = np.lexsort((mean, slopes))
        order = order[np.append(np.diff(slopes[order]) > 0, True)]
        a, b = mean[order].tolist(), slopes[order].tolist()
        kept, corners = [0], [-math.inf]
        for i in range(1, len(a)):
            while (z := (a[kept[-1]] - a[i]) / (b[i] - b[kept[-1]])) <= corners[-1] and kept[1:]:
                kept.pop()
                corners.pop()
            kept.append(i)
            corners.append(z)
        x = np.minimum(np.abs(corners[1:]), 40.0)
        loss = np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi) - x * special.ndtr(-x)
        factors[j] = np.diff(slopes[order[kept]]) @ loss
    return factors
