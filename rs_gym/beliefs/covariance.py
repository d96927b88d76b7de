"""Building and checking prior covariances."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rs_gym import checks
from rs_gym.numerics.jit import Array

MAX_CORRELATED = 2_000
_TOLERANCE = 1e-6  # on the scale of correlations; lets through a matrix rounded to float32
_SMALLEST = 1e-8  # share of the largest variance, below which a variance is scaled no further


def _check_size(name: str, value: Any) -> None:
    """Refuse by length alone, before anything is copied."""
    shape: Any = getattr(value, "shape", None)
    if shape is None:
        shape = (len(value),) if isinstance(value, list | tuple | range) else ()
    size = shape[-2] if len(shape) > 2 else shape[0] if shape else 0
    if size > MAX_CORRELATED:
        raise ValueError(
            f"{name} has {size:,} alternatives; the limit for correlated beliefs is "
            f"{MAX_CORRELATED:,}"
        )


def check_covariance(name: str, value: ArrayLike) -> Array:
    """Return a symmetric copy of a covariance, or of a batch of them on leading axes."""
    _check_size(name, value)
    cov = checks.array(name, value, -checks.MAX_VARIANCE, checks.MAX_VARIANCE)
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {cov.shape}")
    if cov.size == 0:
        return cov
    var = np.diagonal(cov, axis1=-2, axis2=-1)
    largest = np.abs(cov).max(axis=(-2, -1))[..., None]
    # Scaled to correlations, so that an error among small variances is seen beside large ones.
    sd = np.sqrt(np.maximum(var, _SMALLEST * largest) + 1e-300)
    scaled = cov / sd[..., None] / sd[..., None, :]
    if np.abs(scaled - scaled.swapaxes(-1, -2)).max() > _TOLERANCE:
        raise ValueError(f"{name} must be symmetric")
    eigenvalues = np.linalg.eigvalsh(scaled)
    if (eigenvalues[..., 0] < -_TOLERANCE * np.maximum(eigenvalues[..., -1], 1.0)).any():
        raise ValueError(f"{name} must be positive semi-definite, but has a negative eigenvalue")
    cov = 0.5 * (cov + cov.swapaxes(-1, -2))
    diagonal = np.arange(cov.shape[-1])
    cov[..., diagonal, diagonal] = np.maximum(var, 0.0)
    return cov


def _rows(name: str, value: ArrayLike) -> Array:
    _check_size(name, value)
    rows = checks.array(name, value)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(f"{name} must hold a number or a row of numbers per alternative")
    return rows.reshape(len(rows), -1)


def _per_column(name: str, values: Array, rows: Array) -> Array:
    if values.shape not in ((), rows.shape[1:]):
        raise ValueError(f"{name} must be a number, or one for each of {rows.shape[1]} columns")
    return values


def covariance_from_positions(
    positions: ArrayLike, length_scale: ArrayLike = 1.0, var: float = 1.0, kernel: str = "gaussian"
) -> Array:
    """Return the covariance of a smooth function at points on a line (M,) or in space (M, d).

    With r the distance in length scales, "gaussian" is var * exp(-r²/2), "matern" is
    Matérn's 5/2 kernel and "exponential" is var * exp(-r).

    Examples:
        >>> covariance_from_positions([0, 1], length_scale=1).round(3).tolist()
        [[1.0, 0.607], [0.607, 1.0]]
    """
    checks.one_of("kernel", kernel, ("gaussian", "matern", "exponential"))
    var = checks.number("var", var, 0.0, checks.MAX_VARIANCE)
    points = _rows("positions", positions)
    length_scale = checks.array("length_scale", length_scale, 1 / checks.MAX_MEAN)
    points /= _per_column("length_scale", length_scale, points)
    distance = np.zeros((len(points), len(points)))
    for column in points.T:
        distance = np.hypot(distance, column[:, None] - column)
    distance = np.minimum(distance, 1e4)
    if kernel == "matern":
        r = np.sqrt(5) * distance
        return var * (1 + r + r * r / 3) * np.exp(-r)
    return var * np.exp(-0.5 * distance**2 if kernel == "gaussian" else -distance)


def covariance_from_features(
    features: ArrayLike, weight_var: ArrayLike = 1.0, residual_var: float = 0.0
) -> Array:
    """Return the covariance of means that are linear in features (M, d), with independent weights.

    For subset selection a row marks the subset's members with ones. `residual_var` is what
    each alternative has of its own.

    Examples:
        >>> covariance_from_features([[1, 1, 0], [0, 1, 1]]).tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """
    rows = _rows("features", features)
    rows *= np.sqrt(_per_column("weight_var", checks.variances("weight_var", weight_var), rows))
    residual = checks.number("residual_var", residual_var, 0.0, checks.MAX_VARIANCE)
    return rows @ rows.T + residual * np.eye(len(rows))
