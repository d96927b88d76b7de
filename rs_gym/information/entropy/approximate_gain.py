"""AIG: the information gradient with bounds in place of the probabilities of being best.

Delshad and Khademi (2020), eqs. 9 and 10: the mean of Slepian's product of pairwise
probabilities and their minimum, normalised. As in their section 4.3, the pairwise
probabilities stay normal when the variance is unknown, with the Student posterior's variance,
and the next sample is Student's t.

True probabilities stay as they are on average when a sample is taken. These bounds drift, most when
the leader is measured, and the paper's rule counts that drift as gain. `centred` takes it out: the
fall is then measured from the entropy of the bounds' mean after the sample.
"""

import math

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale, difference
from rs_gym.beliefs.state import NOISE, SD, leader
from rs_gym.information.entropy.gain import SURE, outcomes, tail_gains
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import dot, log
from rs_gym.numerics.special import normal

_RULE = np.array(np.polynomial.hermite_e.hermegauss(16))


@inline
def _z_score(gap: float, var: float) -> float:
    """Return gap / sqrt(var), or 0 for no gap, so that a sure tie has even odds."""
    return 0.0 if gap == 0.0 else gap / math.sqrt(max(var, 0.0))


@inline
def _inflation(dof: float) -> float:
    """Return a Student variance over its squared scale, held finite at 2 degrees of freedom."""
    return 1.0 + 2.0 / max(dof - 2.0, 0.5)


@kernel
def _entropy(product: Array, least: Array, weights: Array, centred: bool) -> float:
    """Return the entropy of the normalised bounds, averaged over outcomes by `weights`.

    The two bounds, `product` and `least`, are (M, outcomes), and both are overwritten. If
    `centred`, the entropy of their average is subtracted.
    """
    m, nodes = product.shape
    total, centre = np.zeros(nodes), 0.0
    for i in range(m):
        for q in range(nodes):
            product[i, q] += least[i, q]
            total[q] += product[i, q]
    for i in range(m):
        for q in range(nodes):
            product[i, q] /= total[q]
            least[i, q] = weights[q]
        if centred:
            mean = dot(product[i], weights)
            centre -= mean * log(mean)
    p = product.ravel()
    for n in range(p.size):
        p[n] *= -log(p[n])
    return dot(p, least.ravel()) - centre


@kernel
def _expected_entropy(
    belief: LocationScale,
    row: Array,
    m: int,
    j: int,
    var: Array,
    beats: Array,
    nodes: Array,
    weights: Array,
    centred: bool,
) -> float:
    """Return the mean entropy after a sample of j. `var` and `beats` (M, M) are from `_pairs`."""
    total = math.hypot(row[SD * m + j], row[NOISE * m + j])
    slope = np.empty(m)  # how far each mean moves per deviation of the sample
    for i in range(m):
        slope[i] = belief.cov_of(row, m, i, j) / total
    product, least = np.empty((m, nodes.size)), np.empty((m, nodes.size))
    for i in range(m):
        # Pairs that the measurement does not touch keep their probability.
        kept, low = 1.0, 1.0
        if slope[i] == 0.0:
            for k in range(m):
                chance = beats[i, k] if slope[k] == 0.0 else 1.0
                kept, low = kept * chance, min(low, chance)
        for q in range(nodes.size):
            product[i, q], least[i, q] = kept, low
    own = (row[SD * m + j] * row[NOISE * m + j] / total) ** 2
    # How j's variance differs from what a known noise would leave; zero for normal beliefs.
    dof = belief.dof_of(row, m, j)
    growth = own * ((1.0 + (nodes * nodes - 1.0) / (dof + 1.0)) * _inflation(dof + 1.0) - 1.0)
    growth -= (_inflation(dof) - 1.0) * row[SD * m + j] ** 2
    wins, losses = np.empty(nodes.size), np.empty(nodes.size)
    for i in range(m):
        if slope[i] == 0.0:
            continue
        for k in range(m):
            if k == i or (k < i and slope[k] != 0.0):
                continue
            gap, pull = row[i] - row[k], slope[i] - slope[k]
            if var[i, k] == 0.0:
                pull = 0.0
            rest = var[i, k] - pull * pull
            for q in range(nodes.size):
                wins[q], losses[q], _ = normal(_z_score(gap + pull * nodes[q], rest + growth[q]))
            for q in range(nodes.size):
                product[i, q] *= wins[q]
                least[i, q] = min(least[i, q], wins[q])
                product[k, q] *= losses[q]
                least[k, q] = min(least[k, q], losses[q])
    return _entropy(product, least, weights, centred)


@kernel
def _pairs(
    belief: LocationScale, row: Array, m: int, var: Array, beats: Array
) -> tuple[Array, Array]:
    """Overwrite `var` and `beats` (M, M) with each difference's variance and chance of being > 0.

    It returns the two bounds on the probabilities of being best, each (M, 1): the product of an
    alternative's pairwise chances, and the least of them.
    """
    product, least, extra = np.ones((m, 1)), np.ones((m, 1)), np.empty(m)
    for i in range(m):
        extra[i] = (_inflation(belief.dof_of(row, m, i)) - 1.0) * row[SD * m + i] ** 2
        var[i, i], beats[i, i] = 0.0, 1.0
        for k in range(i):
            var[i, k] = var[k, i] = difference(belief, row, m, i, k)[0] ** 2 + extra[i] + extra[k]
            beats[i, k], beats[k, i], _ = normal(_z_score(row[i] - row[k], var[i, k]))
    for i in range(m):
        for k in range(m):
            product[i, 0] *= beats[i, k]
            least[i, 0] = min(least[i, 0], beats[i, k])
    return product, least


@kernel
def approximate_probabilities(belief: LocationScale, state: Array, m: int) -> Array:
    """Return the normalised bounds (episodes, M) that stand in for probabilities of being best."""
    out, var, beats = np.empty((len(state), m)), np.empty((m, m)), np.empty((m, m))
    for b in range(len(state)):
        product, least = _pairs(belief, state[b], m, var, beats)
        total = product.sum() + least.sum()
        for i in range(m):
            out[b, i] = (product[i, 0] + least[i, 0]) / total
    return out


@kernel
def approximate_gains(belief: LocationScale, state: Array, m: int, centred: bool) -> Array:
    """Return the expected fall in approximate entropy from a sample of each, as (episodes, M).

    A known alternative gets minus infinity. A row that is already sure of its leader holds log
    gains instead, from `tail_gains`.
    """
    out, var, beats = np.empty((len(state), m)), np.empty((m, m)), np.empty((m, m))
    rule, dof = _RULE.copy(), math.inf
    nodes, weights = outcomes(rule, dof)
    for b in range(len(state)):
        row = state[b]
        product, least = _pairs(belief, row, m, var, beats)
        first, doubt = leader(row, m), 0.0
        for i in range(m):
            doubt += beats[i, first] if i != first and var[i, first] > 0.0 else 0.0
        if doubt < math.exp(SURE):
            tail_gains(belief, row, m, out[b])
            continue
        now = _entropy(product, least, np.ones(1), centred)
        for j in range(m):
            if row[SD * m + j] == 0.0:
                out[b, j] = -math.inf
                continue
            if belief.dof_of(row, m, j) != dof:
                dof = belief.dof_of(row, m, j)
                nodes, weights = outcomes(rule, dof)
            out[b, j] = now - _expected_entropy(
                belief, row, m, j, var, beats, nodes, weights, centred
            )
    return out
