"""Empirical Bayes: a prior for the noise, and one for the means, estimated across alternatives.

These are functions of each alternative's count, mean and sum of squares alone, so the order of the
results does not matter. Each takes time in proportion to M.
"""

import math
from typing import Any

import numpy as np

from rs_gym.numerics.jit import Array, inline, kernel
from rs_gym.numerics.simd import log

COUNTS, MEANS, SQUARES = range(3)  # the rows of a summary; squares are about each one's own mean
FEWEST_POOLED = 4  # means; fewer say nothing about their spread (James and Stein, 1961)
_TIED = 1e-12  # a variance this small beside the others' is a tie, which says nothing of its size
_USUAL_SCATTER = 0.5  # of log noise variances; it only weights the alternatives
_CAUTION = 7.0  # how much more scatter is assumed while there are few variances to judge by
_FAR_ABOVE = 2.0  # times the shared variance, past which one is pooled less
_WILD = 1e5  # times the median variance, past which one says nothing of the others
_TOLERANCE, _MOST_STEPS, _LONGEST_STEP = 1e-3, 40, 2.0  # of the search for the log spread


@inline
def _log_variance_errors(dof: float) -> tuple[float, float, float]:
    """log s² is off by log(ratio) - shift on average, with the variance returned last.

    These are digamma(x) - log x and trigamma(x) at x = dof / 2, by two steps of their recurrences
    and then their series.
    """
    a, b, c = 2.0 / dof, 2.0 / (dof + 2.0), 2.0 / (dof + 4.0)
    return a / c, a + b + c * (0.5 + c / 12.0), a * a + b * b + c * (1.0 + c * (0.5 + c / 6.0))


@kernel
def sort(values: Array) -> None:
    """Sort in place by Shell's method, which compiles seconds sooner than Numba's own."""
    step = values.size
    while step > 1:
        step = step // 3 + 1
        for i in range(step, values.size):
            value, k = values[i], i
            while k >= step and values[k - step] > value:
                values[k], k = values[k - step], k - step
            values[k] = value


@kernel
def _wild_above(dof: Array, squares: Array) -> float:
    """Return a variance that only wild ones pass, such as those of a rare and huge penalty."""
    top, told, far_below = 0.0, 0, 0
    for i in range(dof.size):
        top = max(top, squares[i] / max(dof[i], 1.0))
    for i in range(dof.size):
        if squares[i] > 0.0 and dof[i] > 0.0:
            told, far_below = told + 1, far_below + (_WILD * squares[i] < top * dof[i])
    if 2 * far_below < max(told, 1):
        return math.inf
    bounds = np.empty(dof.size)
    for i in range(dof.size):
        ratio = _WILD ** (1.0 + 0.5 / max(dof[i], 1.0))  # few results can be close by chance
        bounds[i] = ratio * squares[i] / dof[i] if squares[i] > 0.0 and dof[i] > 0.0 else math.inf
    sort(bounds)
    return float(bounds[(told - 1) // 2])


@kernel
def moderate(dof: Array, squares: Array, variances: Array) -> float:
    """Overwrite `variances` (M,) with (d0 s0² + squares) / (d0 + dof), add d0 to `dof`; return s0².

    This is limma's moderated variance (Smyth, 2004, sections 3 and 6.2). The more the logs of the
    variances scatter beyond chance, the smaller d0, the weight of the shared s0², becomes. A
    variance far above the rest is pooled less still, after Phipson and others (2016), and a
    wild one has no part in s0².
    """
    m, scale, total, wild = dof.size, 0.0, 0.0, _wild_above(dof, squares)
    for i in range(m):
        if squares[i] <= wild * max(dof[i], 1e-3):
            scale, total = scale + squares[i], total + dof[i]
    if not (scale > 0.0 and total > 0.0):
        variances[:] = 0.0
        return 0.0
    scale /= total
    logs, chance, weights = np.empty(m), np.empty(m), np.empty(m)
    for i in range(m):
        own = max(dof[i], 1e-3)
        variances[i] = squares[i] / (own * scale)
        ratio, shift, chance[i] = _log_variance_errors(own)
        logs[i] = log(variances[i] / ratio) + shift
        told = variances[i] > _TIED and dof[i] > 0.0 and squares[i] <= wild * own
        weights[i] = 1.0 / (chance[i] + _USUAL_SCATTER) if told else 0.0
    weight, centre = 1e-300, 0.0
    for i in range(m):
        weight, centre = weight + weights[i], centre + weights[i] * logs[i]
    excess, evidence = 0.0, 1e-300
    for i in range(m):
        free = weights[i] * (1.0 - weights[i] / weight)
        excess += weights[i] * (logs[i] - centre / weight) ** 2 - free * chance[i]
        evidence += free
    # trigamma(d0 / 2) is the scatter, and the inverse of trigamma is close to 1/2 + 1/x.
    d0, shared = 1.0 + 2.0 * evidence / (max(excess, 0.0) + _CAUTION), 1.0
    for _ in range(4):  # towards the likeliest s0², which is a weighted mean of the variances
        above, below = 1e-300, 1e-300
        for i in range(m):
            pull = dof[i] / (d0 * shared + dof[i] * variances[i]) if weights[i] > 0.0 else 0.0
            above, below = above + pull * variances[i], below + pull
        shared = above / below
    for i in range(m):
        borrowed = d0 / max(variances[i] / (_FAR_ABOVE * shared), 1.0)
        dof[i] += borrowed
        variances[i] = (borrowed * shared * scale + squares[i]) / dof[i]
    return shared * scale


@kernel
def unseen_noise(means: Array, counts: Array) -> Array:
    """Return a floor (M,) on noise variances, for results that may be quiet only by chance.

    With n results it is gap² / n³, which keeps the t statistic of that gap below about n². The gap
    is the length of the shortest range that holds half of the distinct means, or two of them. A
    single result shows nothing of its noise, so it has the floor of the most measured one.
    """
    ordered, n, floor = np.empty(means.size), 0, np.zeros(means.size)
    most = 1.0
    for i in range(means.size):
        ordered[i], most = means[i] if counts[i] > 0.0 else math.inf, max(most, counts[i])
    sort(ordered)
    for i in range(means.size):
        is_new = n == 0 or ordered[i] - ordered[n - 1] > _TIED * abs(ordered[i])
        if is_new and ordered[i] < math.inf:
            ordered[n] = ordered[i]
            n += 1
    span, gap = max((n - 1) // 2, 1), math.inf if n > 1 else 0.0
    for i in range(span, n):
        gap = min(gap, ordered[i] - ordered[i - span])
    for i in range(means.size):
        floor[i] = gap * gap / (most if counts[i] == 1.0 else max(counts[i], 1.0)) ** 3
    return floor


@kernel
def fit_spread(means: Array, errors: Array) -> tuple[float, float, float, float]:
    """Fit means ~ N(centre, spread + errors); an infinite error marks one that is not measured.

    Returns the centre, its variance, the spread, and the information about the log spread. That
    maximises spread × restricted likelihood (Morris and Tang, 2011), so it is never estimated as
    zero, which would make all alternatives surely equal. It is infinite where nothing can be said.
    """
    n, origin, spread = 0, 0.0, 0.0
    for i in range(means.size):
        if errors[i] < math.inf:
            n, origin = n + 1, means[i] if n == 0 else origin
            spread += (means[i] - origin) ** 2 + errors[i]
    if n < FEWEST_POOLED or spread == 0.0:
        return origin, math.inf, math.inf, 1.0
    spread /= n
    slope, step, last = -1.0, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        kept, kept_squared, first, second, third = 0.0, 0.0, 0.0, 0.0, 0.0
        unit = 1.0 / math.sqrt(spread)
        for i in range(means.size):
            keep = spread / (spread + errors[i])  # the share of a departure that is believed
            z = (means[i] - origin) * unit
            kept, kept_squared = kept + keep, kept_squared + keep * keep
            first, second = first + keep * z, second + keep * keep * z
            third += keep * keep * z * z
        shift, dof = first / kept, kept - kept_squared / kept
        origin += shift / unit
        # At the maximum, believed squares + 2 = dof. The secant method solves that in logs.
        believed = max(third - shift * (2.0 * second - shift * kept_squared), 0.0)
        miss = math.log((believed + 2.0) / dof)
        slope = min((miss - last) / step, -1e-3) if step != 0.0 else slope
        step, last = min(max(-miss / slope, -_LONGEST_STEP), _LONGEST_STEP), miss
        if abs(step) < _TOLERANCE:
            break
        spread *= math.exp(step)
    return origin, spread / kept, spread, max(-0.5 * slope * dof, 0.5)


@inline
def widening(noise: float, usual: float) -> float:
    """Return the factor on the spread of one that varies more, and so may differ more.

    So a noisy alternative is not held to the crowd, and those with as many results and with noise
    of the usual order keep the order of their plain means.
    """
    return np.maximum(noise / usual, 0.5)


@inline
def own_spread(spread: float, departure: float, error: float, reach: float) -> float:
    """Return the spread, widened for an alternative that is too far out to be one of the crowd."""
    return max(spread, departure * departure / reach - error)


@inline
def reach_of(m: int) -> float:
    """Return the squared z-score that the furthest of m alike alternatives seldom passes."""
    return 2.0 * np.log(m) + 2.0


@kernel
def shrink(
    errors: Array, noise: Array, usual: float, mean: Array, var: Array, dof: Array, spreads: Array
) -> None:
    """Draw estimates towards their centre, by how noisy they are beside the spread of them all.

    mean = centre + keep × (estimate - centre), where keep = spread / (spread + error).

    All arrays are (M,). `errors` has each estimate's variance, which is infinite where there is
    none, and `noise` that of one result, whose `usual` size is given too. `mean` and `dof` come in
    as the estimates and their noise's degrees of freedom. They and `var` are overwritten with each
    mean's posterior, a scaled t, and `spreads` with the variance of its prior.
    """
    centre, centre_var, spread, information = fit_spread(mean, errors)
    reach = reach_of(mean.size)
    for i in range(mean.size):
        error, keep, spreads[i] = errors[i] if errors[i] < math.inf else noise[i], 1.0, math.inf
        if spread < math.inf and 0.0 < errors[i] < math.inf:
            departure = mean[i] - centre
            own = own_spread(spread * widening(noise[i], usual), departure, error, reach)
            keep, give, spreads[i] = own / (own + error), error / (own + error), own
            mean[i] -= give * departure
            # Its own error, then the centre's, then that of the share which is kept.
            error = keep * error + give * give * centre_var
            error += (keep * give * departure) ** 2 / (information + keep * give)
        # Satterthwaite's rule: the less is kept, the less the noise's own doubt matters.
        doubt = keep * keep / max(dof[i], 1.0) + (1.0 - keep) ** 2 / (2.0 * information)
        var[i], dof[i] = error, min(max(1.0 / doubt, 2.0), 1e6)


@kernel
def pool_normal(summary: Array, mean: Array, sd: Array, noise: Array, dof: Array) -> None:
    """Overwrite the four (M,) arrays with each mean's posterior, from `summary` (3, M)."""
    m, counts = mean.size, summary[COUNTS]
    for i in range(m):
        mean[i], dof[i] = summary[MEANS, i], max(counts[i] - 1.0, 0.0)
    usual, errors = moderate(dof, summary[SQUARES], noise), np.empty(m)
    for i in range(m):
        errors[i] = noise[i] / counts[i] if counts[i] > 0.0 else math.inf
    shrink(errors, noise, usual, mean, sd, dof, np.empty(m))
    for i in range(m):
        sd[i], noise[i] = math.sqrt(sd[i]), math.sqrt(noise[i])


@kernel
def pool_yes_no(counts: Array, successes: Array, a: Array, b: Array) -> None:
    """Overwrite a and b (M,) with Beta priors that have the centre and spread of the rates.

    None is weaker than the uniform prior, which all are where too few have been measured.
    """
    m, measured, rate, distinct = counts.size, 0, 0.0, 0.0
    rates, errors = np.zeros(m), np.empty(m)
    for i in range(m):
        if counts[i] > 0.0:
            rates[i], measured = successes[i] / counts[i], measured + 1
            rate += (successes[i] + 0.5 / m) / (counts[i] + 1.0 / m)
            distinct += 1.0 - 1.0 / counts[i]
    rate /= max(measured, 1)
    for i in range(m):
        errors[i] = rate * (1.0 - rate) / counts[i] if counts[i] > 0.0 else math.inf
    centre, centre_var, spread, _ = fit_spread(rates, errors)
    a[:], b[:] = 1.0, 1.0
    if spread < math.inf and distinct > 0.0:
        spread *= measured / distinct  # `errors` held 1 / count of the spread
        for i in range(m):
            own = own_spread(spread, rates[i] - centre, errors[i], reach_of(m))
            strength = centre * (1.0 - centre) / (own + centre_var) - 1.0
            a[i], b[i] = max(strength * centre, 1.0), max(strength * (1.0 - centre), 1.0)


def refuse_a_prior(name: str, given: dict[str, Any]) -> None:
    """Refuse the settings that only make a truth, for a belief that is given real results."""
    for setting in given.keys() & {"prior_mean", "prior_var", "noise_var"}:
        raise ValueError(f'belief="{name}" learns what {setting} would say: give one or the other')
