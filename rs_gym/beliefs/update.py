"""Bayes' rule for any belief."""

from rs_gym.beliefs.correlated import update_correlated
from rs_gym.beliefs.normal import update_normal
from rs_gym.beliefs.normal_gamma import update_normal_gamma
from rs_gym.beliefs.state import COUNT, NORMAL, STUDENT
from rs_gym.numerics.jit import Array, inline, kernel


@inline
def count_sample(state: Array, b: int, m: int, i: int) -> None:
    state[b, COUNT * m + i] += 1.0


@kernel
def observe(state: Array, roots: Array, m: int, kind: int, actions: Array, samples: Array) -> None:
    """Update each row in place with one sample; rows whose action is no alternative stay."""
    if kind == NORMAL:  # its own loop, free of calls, runs several times as fast
        for b in range(len(state)):
            if 0 <= actions[b] < m:
                update_normal(state, b, m, actions[b], samples[b])
                count_sample(state, b, m, actions[b])
        return
    for b in range(len(state)):
        if 0 <= actions[b] < m:
            if kind == STUDENT:
                update_normal_gamma(state, b, m, actions[b], samples[b])
            else:
                update_correlated(state[b], roots[b], m, actions[b], samples[b])
            count_sample(state, b, m, actions[b])


@kernel
def replay(state: Array, roots: Array, m: int, kind: int, actions: Array, samples: Array) -> None:
    """Update a batch of one belief with a whole history of samples."""
    for n in range(actions.size):
        observe(state, roots, m, kind, actions[n : n + 1], samples[n : n + 1])
