"""The value of measuring one alternative, once (KG) or in a batch (KG*, blinkered), in logs."""

import math

import numpy as np

from rs_gym.beliefs.normal import revealed
from rs_gym.beliefs.state import CORRELATED, COUNT, EXTRA, NOISE, NORMAL, SD, dof_of, leader
from rs_gym.information.envelope import upper_envelope
from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import TINY, exp, log
from rs_gym.numerics.special import (
    KNEE,
    fit_half_line,
    log_loss,
    log_normal_loss,
    log_subtract,
    loss_over_density,
)

_BLOCK = 1024  # alternatives handled at a time, so that the scratch stays in the nearest cache


def _best_precision_ratio(gap: Array) -> Array:
    """u / gap², where u = samples * var / noise_var maximises value per sample.

    The gap is in deviations. With h = Psi/phi, the slope of log(value / samples) vanishes
    where 2 (1 + u) h(z) = 1 and z² u / (1 + u) = gap², which bisection solves for z.
    """
    low, high = np.full_like(gap, 0.5), gap + 2.0
    for _ in range(60):
        z = 0.5 * (low + high)
        h = loss_over_density(z)
        over = z * z * (1 - 2 * h) > gap * gap
        low, high = np.where(over, low, z), np.where(over, z, high)
    return np.asarray(1 / (2 * h * z * z))


_best_precision_fit = fit_half_line(_best_precision_ratio, degree=39)


@inline
def _gather(state: Array, b: int, m: int, flat: Array, start: int) -> None:
    """Copy a row's gaps to the best other mean, deviations and noises into the rows of `flat`."""
    first, second = -math.inf, -math.inf
    width, at = np.uintp(m), np.uintp(start)  # unsigned indices need no wrap-around
    for i in range(width):
        mean = state[b, i]
        lower = first if first < mean else mean
        second, first = (lower if lower > second else second), (mean if mean > first else first)
        flat[1, at + i] = state[b, width + i]
        flat[2, at + i] = state[b, width + width + i]
    for i in range(width):
        mean = state[b, i]
        flat[0, at + i] = mean - second if mean == first else first - mean


@inline
def log_batch(gap: float, sd: float, noise: float, samples: float) -> float:
    return log_normal_loss(gap, sd * revealed(sd, noise, samples))


@kernel
def _normal_factors(state: Array, m: int, left: Array) -> Array:
    """KG factors, or KG* factors if `left` gives each row's budget."""
    out = np.empty(len(state) * m)
    rows = max(1, min(_BLOCK // m, len(state)))
    flat = np.empty((4, rows * m))
    gap, sd, noise, cap = flat[0], flat[1], flat[2], flat[3]
    for start in range(0, len(state), rows):
        stop = min(start + rows, len(state))
        for b in range(start, stop):
            _gather(state, b, m, flat, (b - start) * m)
        part = out[start * m : stop * m]
        if left.size == 0:
            for n in range(part.size):
                part[n] = log_batch(gap[n], sd[n], noise[n], 1.0)
            continue
        for b in range(start, stop):
            for i in range(m):
                cap[np.uintp((b - start) * m + i)] = left[b]
        for n in range(part.size):
            z = gap[n] / sd[n]
            best = (z * noise[n] / sd[n]) ** 2 * _best_precision_fit(2 * KNEE / (KNEE + z) - 1.0)
            part[n] = min(np.floor(best), cap[n]) if best >= 1.0 else 1.0
        # Value per sample is unimodal, so the best whole number is next to the best real one.
        for n in range(part.size):
            fewer, more = part[n], min(part[n] + 1.0, cap[n])
            cap[n] = log_batch(gap[n], sd[n], noise[n], more) - log(more)
            part[n] = log_batch(gap[n], sd[n], noise[n], fewer) - log(fewer)
        for n in range(part.size):
            part[n] = cap[n] if cap[n] > part[n] else part[n]
    return out.reshape(len(state), m)


@kernel
def _terms(row: Array, m: int, kind: int, j: int, best: int, work: Array, order: Array) -> int:
    """Write the value of learning about j as terms spread * Psi(gap / spread); count them."""
    if row[SD * m + j] == 0.0:
        return 0
    if kind == CORRELATED:
        slopes, rate = work[2], 1.0 / row[SD * m + j]
        column = row[(EXTRA + j) * m :]
        for i in range(m):
            slopes[i] = column[i] * rate
        return upper_envelope(row[:m], slopes, work[0], work[1], order)
    rival = row[best]
    if j == best:
        rival = -math.inf
        for i in range(m):
            if i != j:
                rival = max(rival, row[i])
    work[0, 0], work[1, 0] = abs(row[j] - rival), row[SD * m + j]
    return 1


@kernel
def _log_value(row: Array, m: int, kind: int, j: int, work: Array, n: int, samples: int) -> float:
    """log of the value of measuring j `samples` times, from its n terms."""
    share = revealed(row[SD * m + j], row[NOISE * m + j], float(samples))
    if n <= 1:
        spread = share * work[1, 0] if n else 0.0
        return log_loss(work[0, 0], spread, dof_of(row, m, kind, j))
    gaps, spreads, logs = work[0], work[1], work[2]
    for k in range(n):
        logs[k] = log_normal_loss(gaps[k], share * spreads[k])
    top, total = logs[leader(logs, n)], 0.0
    if top == -math.inf:
        return -math.inf
    for k in range(n):
        logs[k] = exp(logs[k] - top)
    for k in range(n):
        total += logs[k]
    return float(top + math.log(total))


@kernel
def _general_factors(state: Array, m: int, kind: int, only: Array) -> Array:
    out = np.full((len(state), 1 if only.size else m), -math.inf)
    work, order = np.zeros((3, m)), np.empty(5 * m + 4, np.uintp)
    for b in range(len(state)):
        row = state[b]
        best = leader(row, m)
        for k in range(out.shape[1]):
            j = only[b] if only.size else k
            if 0 <= j < m:
                n = _terms(row, m, kind, j, best, work, order)
                out[b, k] = _log_value(row, m, kind, j, work, n, 1)
    return out


@inline
def _cost(price: float, total_cost: Array, taken: int, samples: int) -> float:
    if total_cost.size:
        return max(float(total_cost[taken + samples] - total_cost[taken]), TINY)
    return max(price * samples, TINY)


@kernel
def best_batch(
    state: Array, m: int, kind: int, left: Array, price: Array, total_cost: Array, net: bool
) -> Array:
    """The exact maximum over batch sizes of log(value / cost), or log(value - cost) if `net`.

    A sample costs `price`, unless `total_cost` lists the cost of each number of samples.
    """
    out = np.full((len(state), m), -math.inf)
    work, order = np.zeros((3, m)), np.empty(5 * m + 4, np.uintp)
    unimodal = kind != CORRELATED and total_cost.size == 0 and not net
    for b in range(len(state)):
        row, cap = state[b], int(left[b])
        taken, first = int(row[COUNT * m : EXTRA * m].sum()), leader(row, m)
        cap = min(cap, total_cost.size - 1 - taken) if total_cost.size else cap
        for j in range(m):
            n = _terms(row, m, kind, j, first, work, order)
            free = price[b, j] == 0.0 and total_cost.size == 0  # then more is always better
            best, size, rising = -math.inf, cap if free else 1, True
            while n and 1 <= size <= cap:
                value = _log_value(row, m, kind, j, work, n, size)
                cost = math.log(_cost(price[b, j], total_cost, taken, size))
                score = log_subtract(value, cost) if net else value - cost
                if rising and size < cap and (score > best or not unimodal):
                    best, size = max(best, score), min(2 * size, cap)
                    continue
                rising, best = False, max(best, score)
                # A smaller batch is worth less, so only one cheaper than this can do better.
                limit = math.exp(log_subtract(value, best) if net else value - best)
                low, high = 0, size
                while high - low > 1:
                    middle = (low + high) // 2
                    if _cost(price[b, j], total_cost, taken, middle) < limit * (1 - 1e-12):
                        low = middle
                    else:
                        high = middle
                size = low
            out[b, j] = best
    return out


_NONE, _ALL = np.empty(0), np.empty(0, np.int64)


def kg_factors(state: Array, m: int, kind: int) -> Array:
    """log KG factors, (episodes, alternatives)."""
    if kind == NORMAL:
        return _normal_factors(state, m, _NONE)
    return _general_factors(state, m, kind, _ALL)


def kg_factor_of(state: Array, m: int, kind: int, actions: Array) -> Array:
    """The KG factor of one action per row, not in logs; 0 for an action that measures nothing."""
    return np.asarray(np.exp(_general_factors(state, m, kind, actions)[:, 0]))


def kg_star_factors(state: Array, m: int, kind: int, left: Array) -> Array:
    """log of the best value per sample over batches of 1 to `left` samples."""
    left = np.maximum(left, 1.0)
    if kind == NORMAL:
        return _normal_factors(state, m, left)
    return best_batch(state, m, kind, left, np.ones((len(state), m)), _NONE, False)
