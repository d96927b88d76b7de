"""KG factors and the probability of being best, as plain functions of arrays.

The last axis of each array is the alternatives, and any axes before it hold a batch of beliefs. A
single number stands for every alternative. `as_rows` does that broadcasting.
"""

import numpy as np
from numpy.typing import ArrayLike

from rs_gym.beliefs.correlated import Correlated
from rs_gym.beliefs.covariance import check_covariance
from rs_gym.beliefs.normal import Normal
from rs_gym.beliefs.normal_gamma import MIN_SAMPLES, NormalGamma
from rs_gym.checks import Array, array, variances
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.information.normal import NormalValues
from rs_gym.information.normal_gamma import NormalGammaValues


def log_kg(mean: ArrayLike, var: ArrayLike, noise_var: ArrayLike) -> Array:
    """Return the log of each alternative's KG factor, under independent normal beliefs.

    The knowledge-gradient (KG) factor is the expected rise in the best mean from one sample. It is
    s Psi(gap / s), where s = var / sqrt(var + noise_var), the gap is the distance to the best other
    mean, and Psi(z) = E[(Z - z)+] for a standard normal Z (Frazier, Powell and Dayanik, 2008). A
    known alternative gets minus infinity.

    Examples:
        >>> np.exp(log_kg([0, 1], [1, 1], 1)).round(4).tolist()
        [0.0251, 0.0251]
    """
    shape, (mean, var, noise_var) = as_rows(
        mean=array("mean", mean),
        var=variances("var", var),
        noise_var=variances("noise_var", noise_var),
    )
    values = NormalValues(Normal(shape[-1]))
    state = values.belief.pack(mean, np.sqrt(var), np.sqrt(noise_var))
    return values.log_kg(state).reshape(shape)


def log_kg_correlated(mean: ArrayLike, cov: ArrayLike, noise_var: ArrayLike) -> Array:
    """Return the log of each alternative's exact KG factor, under a joint normal belief.

    The last two axes of `cov` are the covariance matrix of the means.
    """
    cov = check_covariance("cov", cov)
    shape, (mean, var, noise_var) = as_rows(
        mean=array("mean", mean),
        cov=np.diagonal(cov, axis1=-2, axis2=-1),
        noise_var=variances("noise_var", noise_var),
    )
    cov = np.broadcast_to(cov, (*shape, shape[-1]))
    values = CorrelatedValues(Correlated(shape[-1]))
    state = values.belief.pack(mean, np.sqrt(var), np.sqrt(noise_var), cov)
    return values.log_kg(state).reshape(shape)


def log_kg_student(sample_mean: ArrayLike, count: ArrayLike, sample_var: ArrayLike) -> Array:
    """Return the log of each alternative's LL1 factor, which is KG with unknown noise variances.

    It needs at least 3 samples of each. The formula is eq. 2 of Frazier and Powell (2008), with
    count - 1 degrees of freedom.
    """
    shape, (mean, count, var) = as_rows(
        sample_mean=array("sample_mean", sample_mean),
        count=array("count", count, MIN_SAMPLES),
        sample_var=variances("sample_var", sample_var),
    )
    values = NormalGammaValues(NormalGamma(shape[-1]))
    state = values.belief.pack(mean, np.sqrt(var / count), np.sqrt(var), count - 1)
    return values.log_kg(state).reshape(shape)


def prob_best(mean: ArrayLike, var: ArrayLike) -> Array:
    """Return the probability that each of several independent normals is the largest.

    Those that surely tie share their probability equally.

    Examples:
        >>> prob_best([0, 1], [1, 0]).round(4).tolist()
        [0.1587, 0.8413]
    """
    shape, (mean, var) = as_rows(mean=array("mean", mean), var=variances("var", var))
    values = NormalValues(Normal(shape[-1]))
    state = values.belief.pack(mean, np.sqrt(var), np.zeros(1))
    return values.probabilities(state).reshape(shape)


def as_rows(**arrays: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast arrays together; return their shape and each as (beliefs, alternatives).

    Raises:
        ValueError: if their lengths differ, or there are fewer than two alternatives. A list of
            one number is not stretched. The message names the arrays by their keywords.
    """
    shapes = ", ".join(f"{name} {value.shape}" for name, value in arrays.items())
    try:
        shape = np.broadcast_shapes(*(value.shape for value in arrays.values()))
    except ValueError:
        raise ValueError(f"the arrays have different lengths: {shapes}") from None
    if not shape or shape[-1] < 2:
        raise ValueError(f"at least two alternatives are needed, but the shapes are {shapes}")
    if any(value.shape == (1,) for value in arrays.values()):
        raise ValueError(f"the arrays have different lengths: {shapes}")
    return shape, [np.broadcast_to(a, shape).reshape(-1, shape[-1]) for a in arrays.values()]
