"""The information gradient: what one measurement tells about which alternative is best.

Delshad and Khademi (2020), eq. 6. It is the mutual information between the next sample y and the
winner i, here written as the expected divergence of the next probabilities from their mean:

    gain = sum over y and i of P(y) P(i) (r log r - r + 1),   r = P(i | y) / P(i).

No term of that is negative, so no quadrature error makes the gain so.
"""

import math

import numpy as np

from rs_gym.beliefs.location_scale import LocationScale, difference, revealed, sd_after
from rs_gym.beliefs.state import NOISE, SD, leader
from rs_gym.information.correct_selection.quadrature import (
    ABOVE,
    BELOW,
    HAZARD,
    floors,
    lay_grid,
    tabulate,
    to_hazards,
)
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.simd import dot, log
from rs_gym.numerics.special import FAR, LEAST, log_add, mills, student_node

MAX_ALTERNATIVES = 1_000
SURE = math.log(1e-7)  # below this chance of a wrong selection, quadrature gives way to the tails
RESOLVED = 1e-14  # a smaller gain from quadrature is rounding, and the tail form's is kept

# Rules for a normal variable, as (nodes, weights). A sample with less noise than _SHARP deviations
# moves the probabilities in steps, which only many even nodes follow.
FEW_NODES = np.array(np.polynomial.hermite_e.hermegauss(12))
_EVEN = np.linspace(-5.0, 5.0, 64)
_MANY_NODES = np.array([_EVEN, np.exp(-0.5 * _EVEN**2)])
_SHARP = 0.7
_REACH, _PANEL = 6.0, 6.0  # of the grid, in deviations
_FINEST = 16.0  # the grid follows a posterior up to this many times narrower than today's


@kernel
def outcomes(rule: Array, dof: float) -> tuple[Array, Array]:
    """Return nodes and weights for the standardised next sample, a t with this `dof`.

    `rule` (2, nodes) holds the nodes and weights of a quadrature rule for the normal.
    """
    nodes, weights, total = np.empty(rule.shape[1]), np.empty(rule.shape[1]), 0.0
    for q in range(nodes.size):
        nodes[q], factor = student_node(rule[0, q], dof)
        weights[q] = rule[1, q] * factor
        total += weights[q]
    for q in range(nodes.size):
        weights[q] /= total
    return nodes, weights


@kernel
def tail_gains(belief: LocationScale, row: Array, m: int, out: Array) -> float:
    """Overwrite out (M,) with log gains to first order in the rivals' chances of winning.

    Each rival adds its chance, times the divergence of the next sample given that it wins:
    shift² / 2 for a normal shifted that many deviations, and at most -log(chance). This never
    underflows. Returns the log of the chances' sum.
    """
    first, doubt = leader(row, m), -math.inf
    for j in range(m):
        out[j] = LEAST if row[SD * m + j] > 0.0 else -math.inf
    for i in range(m):
        spread, dof = difference(belief, row, m, first, i)
        if i == first or spread == 0.0:
            continue
        z = min((row[first] - row[i]) / spread, FAR)
        chance = belief.log_tail(z, dof)
        doubt = log_add(doubt, chance)
        for j in belief.informative(m, first, i):
            pull = belief.cov_of(row, m, first, j) - belief.cov_of(row, m, i, j)
            if pull != 0.0:
                shift = pull / spread / math.hypot(row[SD * m + j], row[NOISE * m + j]) / mills(z)
                divergence = min(2.0 * np.log(abs(shift)) - math.log(2.0), math.log(-chance))
                out[j] = log_add(out[j], chance + divergence)
    return doubt


@kernel
def all_tail_gains(belief: LocationScale, obs: Array, m: int) -> tuple[Array, Array]:
    """Return `tail_gains` for a batch, and each row's log chance of a wrong selection."""
    out, doubt = np.empty((len(obs), m)), np.empty(len(obs))
    for b in range(len(obs)):
        doubt[b] = tail_gains(belief, obs[b], m, out[b])
    return out, doubt


@kernel
def mutual_information(wins: Array, weights: Array) -> float:
    """Return the mutual information between the next sample and the winner.

    `weights` (outcomes,) holds P(y). `wins` (outcomes, winners) holds the odds of each winner after
    each outcome, and its rows are scaled in place to sum to 1.
    """
    n_outcomes, n = wins.shape
    average = np.zeros(n)
    for q in range(n_outcomes):
        total = 1e-300
        for i in range(n):
            total += wins[q, i]
        for i in range(n):
            wins[q, i] /= total
            average[i] += weights[q] * wins[q, i]
    terms = np.empty(wins.size)  # flat, so that the logs vectorise however few the winners
    for q in range(n_outcomes):
        for i in range(n):
            terms[q * n + i] = wins[q, i] / (average[i] + 1e-300)
    for k in range(terms.size):
        terms[k] = terms[k] * log(terms[k]) - (terms[k] - 1.0)
    gain = 0.0
    for q in range(n_outcomes):
        for i in range(n):
            gain += weights[q] * average[i] * terms[q * n + i]
    return gain


@kernel
def _wins_after(
    belief: LocationScale,
    x: Array,
    tables: Array,
    all_below: Array,
    own: int,
    mean: float,
    sd: float,
    noise: float,
    dof: float,
    nodes: Array,
) -> Array:
    """Return the chances (outcomes, alive) of being best after each standard sample in `nodes`.

    `tables` (alive, 3, grid) has the hazards at x, and `all_below` the product of the
    distributions. The measured one, with this mean, sd, noise and dof, is at place `own`.
    """
    # Only its own factor changes. `rest` is the product of the others' distributions, and
    # `rivals` the weighted density of the best of them.
    rest, rivals, after = np.empty(x.size), np.zeros(x.size), np.empty((3, x.size))
    for n in range(x.size):
        rest[n] = all_below[n] / max(tables[own, BELOW, n], 1e-300)
    for a in range(len(tables)):
        if a != own:
            for n in range(x.size):
                rivals[n] += tables[a, HAZARD, n] * rest[n]
    rivals[0] = rest[0]  # all that lies at or below the grid's lower end
    wins, below = np.empty((nodes.size, len(tables))), after[BELOW]
    for q in range(nodes.size):
        growth = math.sqrt(1.0 + (nodes[q] ** 2 - 1.0) / (dof + 1.0))  # of a noise being learned
        centre = mean + sd * revealed(sd, noise, 1.0) * nodes[q]
        tabulate(belief, x, centre, growth * sd_after(sd, noise), dof + 1.0, after)
        for n in range(x.size):
            below[n] *= rest[n]
        for a in range(len(tables)):
            wins[q, a] = dot(tables[a, HAZARD], below)
        wins[q, own] = dot(rivals, after[ABOVE])
    return wins


@kernel
def _refine_gains(
    belief: LocationScale,
    obs: Array,
    floor: Array,
    rows: Array,
    only: Array,
    few: Array,
    many: Array,
    out: Array,
) -> None:
    """Overwrite `rows` of out (episodes, M) by quadrature: column only[b], or all if that is -1.

    `few` and `many` are rules for the next sample. `floor` (episodes,) is from `floors`.
    """
    m = out.shape[1]
    detail = np.empty(m)
    for b in rows:
        row, sd, noise = obs[b], obs[b, SD * m :], obs[b, NOISE * m :]
        for j in range(m):
            measured = only[b] < 0 or j == only[b]
            detail[j] = max(sd_after(sd[j], noise[j]), sd[j] / _FINEST) if measured else sd[j]
        grid = lay_grid(belief, row, m, floor[b], detail, _REACH, _PANEL)
        x, mean = grid.x, grid.mean
        tables, all_below = np.empty((grid.alive.size, 3, x.size)), np.ones(x.size)
        for a, i in enumerate(grid.alive):
            tabulate(belief, x, mean[i], sd[i], belief.dof_of(row, m, i), tables[a])
            to_hazards(row, m, i, grid, tables[a])
            for n in range(x.size):
                all_below[n] *= tables[a, BELOW, n]
        for a, j in enumerate(grid.alive):
            if sd[j] > 0.0 and (only[b] < 0 or j == only[b]):
                dof = belief.dof_of(row, m, j)
                nodes, weights = outcomes(few if noise[j] > _SHARP * sd[j] else many, dof)
                wins = _wins_after(
                    belief, x, tables, all_below, a, mean[j], sd[j], noise[j], dof, nodes
                )
                gain = mutual_information(wins, weights)
                if gain > RESOLVED:
                    out[b, j] = math.log(gain)


def log_gains(belief: LocationScale, obs: Array, only: Array) -> Array:
    """Return `Values.log_gains` for independent means; -1 in `only` asks for a whole row."""
    out, doubt = all_tail_gains(belief, obs, belief.m)
    floor, unsure = floors(belief.mean(obs)), np.flatnonzero(doubt > SURE)
    _refine_gains(belief, obs, floor, unsure, only, FEW_NODES, _MANY_NODES, out)
    return out
