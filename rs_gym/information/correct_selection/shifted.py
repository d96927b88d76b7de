"""The expected opportunity cost of independent normal beliefs, by a randomly shifted rule.

With b the leader, the cost is the integral of F_b(x) (1 - the product of the rivals' F_j(x)). Put
x = centre + scale sinh(t), and take equal steps in t, all shifted by one uniform draw. The shift
makes the sum unbiased however few the steps are (Cranley and Patterson, 1976).

The steps are chosen from the belief alone, so that each single sum is close too. Rival j adds a
bump to the integrand where its distribution meets the leader's, of width
s = sd_b sd_j / hypot(sd_b, sd_j). Steps of length h get that wrong by a share exp(-2 pi² s² / h²),
which may be the larger the less the bump weighs.
"""

import math

import numpy as np

from rs_gym.beliefs.state import SD, leader
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.random import POSTERIOR, uniforms
from rs_gym.numerics.simd import exp, log
from rs_gym.numerics.special import normal

_LANES, _MOST = 8, 256  # nodes come in whole vectors; past the most, exact quadrature is as quick
_LEFT_OUT = 22.0  # twice minus the log of the share of the integral that may lie beyond the nodes
_ERROR = 12.0  # and of the share by which a sum may be off
_BEND, _EDGE = 4.0, 0.15  # allowances for sinh's bending, and for the sharp edge of a crowd
# Squared leads, in deviations: at which bumps are markedly lopsided, and the cost underflows.
_FAR, _SURE = 8.0, 1400.0
_X, _WEIGHT, _ABOVE, _SOME_ABOVE = range(4)  # scratch rows, with an entry for each node


def unbiased_costs(obs: Array, m: int, keys: Array) -> Array:
    """Return each row's cost; NaN where known means or very uneven deviations need more nodes."""
    costs = uniforms(keys, POSTERIOR, 1)[:, 0]
    _shifts_to_costs(obs, m, np.empty((2, m)), np.empty((4, _MOST)), costs)
    return costs


@inline
def _asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1.0)), x)


@inline
def _lay_nodes(
    obs: Array, b: int, m: int, first: int, shift: float, pairs: Array, nodes: Array
) -> int:
    """Write the nodes, from the leader's mean, and their weights. Return their number.

    That is 0 if the cost is, and above _MOST if the rule is not fit for this belief. `pairs` (2, M)
    gets each rival's variance against the leader, and twice the log of its bump's weight, which is
    negative if it can be left out.
    """
    top, own = obs[b, first], obs[b, SD * m + first] ** 2
    for j in range(np.uintp(m)):
        var = own + obs[b, np.uintp(SD * m) + j] ** 2
        lead = (top - obs[b, j]) ** 2 / var  # a bump weighs about exp(-lead / 2) sd / (1 + lead)
        pairs[0, j], pairs[1, j] = var, lead + log((1.0 + lead) ** 2 / var)
    pairs[1, first], nearest, lightness = math.inf, 0, math.inf
    for j in range(m):
        if pairs[1, j] < lightness:
            nearest, lightness = j, pairs[1, j]
    if own == 0.0 or obs[b, SD * m + nearest] == 0.0:
        return _MOST + 1
    gap, share = top - obs[b, nearest], own / pairs[0, nearest]
    closest = gap * gap / pairs[0, nearest]
    if not closest < _SURE:
        return 0
    centre, scale = -gap * share, math.sqrt(share) * obs[b, SD * m + nearest]
    crowd = 2.0 * log(float(m))  # the best of m alike is about its root ahead, in deviations
    reach, high, fineness, widest = _LEFT_OUT + crowd, centre, 0.0, 0.0
    last_sd, last_gap = -1.0, 0.0
    for j in range(np.uintp(m)):
        spare = pairs[1, j] = reach - (pairs[1, j] - lightness)
        sd, gap = obs[b, np.uintp(SD * m) + j], top - obs[b, j]
        if spare > 0.0 and (sd != last_sd or gap != last_gap):
            share, last_sd, last_gap = own / pairs[0, j], sd, gap
            lead = spare + gap * gap / pairs[0, j]
            end, edge = sd * math.sqrt(lead) - gap, sd * math.sqrt(crowd) - gap - centre
            widest, high = (lead if lead > widest else widest), (end if end > high else high)
            # A step in x is one in t, times hypot(scale, the distance from the centre).
            at_bump = (scale * scale + (centre + gap * share) ** 2) / (share * sd * sd) + _BEND
            at_edge = _EDGE * crowd * (scale * scale + edge * edge * (edge > 0.0)) / (sd * sd)
            need = (spare - _LEFT_OUT + _ERROR - 0.5 * crowd) * (at_bump + at_edge)
            fineness = need if need > fineness else fineness
    low, high = _asinh((-math.sqrt(widest * own) - centre) / scale), _asinh((high - centre) / scale)
    steps = (high - low) * math.sqrt(fineness * (1.0 + closest / _FAR)) / (2.0 * math.pi)
    if not steps <= _MOST:
        return _MOST + 1
    n = _LANES * math.ceil(steps / _LANES)
    step = (high - low) / n
    for k in range(np.uintp(n)):
        grown = exp(low + (k + shift) * step)
        nodes[_X, k] = centre + 0.5 * scale * (grown - 1.0 / grown)
        nodes[_WEIGHT, k], nodes[_SOME_ABOVE, k] = 0.5 * scale * (grown + 1.0 / grown) * step, 0.0
    return n


@kernel
def _shifts_to_costs(obs: Array, m: int, pairs: Array, nodes: Array, costs: Array) -> None:
    """Overwrite each uniform draw in `costs` (episodes,) with the cost that it gives, or NaN."""
    for b in range(len(obs)):
        first = leader(obs[b], m)
        n = _lay_nodes(obs, b, m, first, costs[b], pairs, nodes)
        costs[b], last_mean, last_sd = math.nan if n > _MOST else 0.0, 0.0, 0.0
        for j in range(m if 0 < n <= _MOST else 0):
            if j == first or pairs[1, j] > 0.0:
                mean = obs[b, j] - obs[b, first]
                sd = -obs[b, SD * m + j] if j == first else obs[b, SD * m + j]
                if mean != last_mean or sd != last_sd:  # untried ones are often alike
                    rate = 1.0 / sd
                    for k in range(np.uintp(n)):
                        nodes[_ABOVE, k] = normal((nodes[_X, k] - mean) * rate)[1]
                last_mean, last_sd = mean, sd
                if j == first:  # whose chance of being below that is
                    for k in range(np.uintp(n)):
                        nodes[_WEIGHT, k] *= nodes[_ABOVE, k]
                else:
                    for k in range(np.uintp(n)):
                        nodes[_SOME_ABOVE, k] += (1.0 - nodes[_SOME_ABOVE, k]) * nodes[_ABOVE, k]
        for k in range(n if n <= _MOST else 0):
            costs[b] += nodes[_WEIGHT, k] * nodes[_SOME_ABOVE, k]
