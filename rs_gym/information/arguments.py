"""Turning users' arrays, of one belief or a batch, into rows for the kernels."""

import numpy as np

from rs_gym.numerics.jit import Array


def as_rows(**arrays: Array) -> tuple[tuple[int, ...], list[Array]]:
    """Broadcast arrays together; return their shape and each as (beliefs, alternatives)."""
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
