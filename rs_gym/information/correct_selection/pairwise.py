"""Quick estimates of the chances that the leader is beaten, where exact ones would be slow."""

import math

import numpy as np

from rs_gym.beliefs.location_scale import welch
from rs_gym.beliefs.state import EXTRA, SD
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import log
from rs_gym.numerics.special import FAR, PEAK, normal, student_node

_STEP, _NODES, _LOWEST = 0.5, 19, -5.5  # the trapezoid rule, in normal deviations of the leader
_NORMAL = 1e6  # degrees of freedom
_NEGLIGIBLE = 1e-3  # of the limit, for all the rivals that are left out


@inline
def _deviate(t: float, dof: float) -> float:
    """Return the normal z with about the same tail as this Student t (Wallace, 1959)."""
    squared = min(t * t, FAR) / dof
    z = math.sqrt(dof * log(1.0 + squared)) * (8.0 * dof + 1.0) / (8.0 * dof + 3.0)
    return z if t > 0.0 else -z


@inline
def _tail(t: float, dof: float) -> float:
    """Return roughly P(T > t), for Student's T."""
    return normal(_deviate(t, dof))[1]


@kernel
def fill_upsets(mean: Array, sd: Array, dof: Array, first: int, out: Array) -> None:
    """Overwrite out (M,) with each alternative's rough chance of beating `first`, whose own is 0.

    The means are independent t variables, with centres `mean`, scales `sd` and degrees of freedom
    `dof`.
    """
    own, own_dof = sd[first] * sd[first], min(dof[first], _NORMAL)
    for j in range(out.size):
        var = sd[j] * sd[j] + 1e-300
        both = welch(own, var, own_dof, min(dof[j], _NORMAL))
        out[j] = _tail((mean[first] - mean[j]) / math.sqrt(own + var), both)
    out[first] = 0.0


@kernel
def fill_all_upsets(obs: Array, first: Array, out: Array) -> None:
    """Overwrite out (episodes, M) as `fill_upsets` does, for each row of pooled beliefs."""
    m = out.shape[1]
    for b in range(len(obs)):
        row = obs[b]
        fill_upsets(row[:m], row[SD * m :], row[EXTRA * m :], first[b], out[b])


@kernel
def rough_doubt(mean: Array, sd: Array, dof: Array, first: int, limit: float) -> float:
    """Return roughly the chance that some rival beats `first`, for independent scaled t's.

    `mean`, `sd` and `dof` are each (M,). If the largest of the rivals' chances or their sum already
    shows which side of `limit` the answer is on, that bound is returned instead.
    """
    m, own_dof, most, total = mean.size, min(dof[first], _NORMAL), 0.0, 0.0
    upsets = np.empty(m)
    fill_upsets(mean, sd, dof, first, upsets)
    for j in range(m):
        most, total = max(most, upsets[j]), total + upsets[j]
    if most > limit or total <= limit:
        return most if most > limit else total
    x, weights, safe = np.empty(_NODES), np.empty(_NODES), np.empty(_NODES)
    for n in range(_NODES):
        z = _LOWEST + n * _STEP
        node, factor = student_node(z, own_dof)
        x[n], weights[n], safe[n] = node * sd[first], PEAK * math.exp(-0.5 * z * z) * factor, 1.0
    for j in range(m):
        if upsets[j] > _NEGLIGIBLE * limit / m:
            gap, rate, its_dof = mean[first] - mean[j], 1 / (sd[j] + 1e-300), min(dof[j], _NORMAL)
            for n in range(_NODES):
                safe[n] *= 1.0 - _tail((gap + x[n]) * rate, its_dof)
    lost, weight = 0.0, 0.0
    for n in range(_NODES):
        lost, weight = lost + weights[n] * (1.0 - safe[n]), weight + weights[n]
    return min(max(lost / weight, most), total)
