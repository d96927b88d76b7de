"""The set network's weights, and its compiled forward pass, which needs no torch.

Every alternative goes through the same two layers. Between them the alternatives are pooled, by
a maximum and by a mean weighted by KG*, so the network serves any number of them in any order.
`SetPolicy` is the same function in torch, for gradients.
"""

import math
from typing import Any

import numpy as np

from rs_gym.beliefs.state import leaders
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.learning.features import (
    GAIN,
    KNOWN,
    N_INPUTS,
    ONE,
    PRIOR,
    SAMPLES_LEFT,
    STOP_PRIOR,
    WEIGHT,
    features,
)
from rs_gym.numerics.jit import Array, kernel

Weights = dict[str, Array]
_BLOCK = 2560  # alternatives at a time, to stay in the caches


def shapes(hidden: int) -> dict[str, tuple[int, ...]]:
    n = N_INPUTS
    return {
        "first": (hidden, n),
        "second": (hidden, hidden),
        "context": (hidden, 2 * hidden),
        "out": (1, hidden),
        "linear": (1, n),
        "stop": (1, 2 * hidden + n),
        "skip": (1,),
    }


def initial_weights(task: Task, hidden: int, rng: np.random.Generator, imitate: bool) -> Weights:
    """A policy with no preferences; or, to `imitate`, the task's analytic index."""
    weights = {name: np.zeros(shape) for name, shape in shapes(hidden).items()}
    for name in ("first", "second", "context"):
        weights[name] = rng.normal(size=weights[name].shape) / math.sqrt(weights[name].shape[1])
    weights["skip"][0] = imitate
    if imitate and isinstance(task, OnlineBandit):  # IE, with a z that grows with the horizon
        weights["linear"][0, [0, SAMPLES_LEFT - ONE]] = 1.0, 0.7
    return {name: value.astype(np.float32) for name, value in weights.items()}


@kernel
def _dense(w: Array, x: Array, out: Array) -> None:
    """out += w x, four rows of x at a time."""
    for h in range(len(w)):
        total, whole = out[h], len(x) - len(x) % 4
        for f in range(0, whole, 4):
            w0, w1, w2, w3 = w[h, f], w[h, f + 1], w[h, f + 2], w[h, f + 3]
            x0, x1, x2, x3 = x[f], x[f + 1], x[f + 2], x[f + 3]
            for n in range(total.size):
                total[n] += (w0 * x0[n] + w1 * x1[n]) + (w2 * x2[n] + w3 * x3[n])
        for f in range(whole, len(x)):
            w0, x0 = w[h, f], x[f]
            for n in range(total.size):
                total[n] += w0 * x0[n]


@kernel
def _logits(x: Array, weights: Any, can_stop: bool) -> Array:
    first, second, context, last, linear, stop, skip = weights
    hidden, m, size = len(first), x.shape[1], x.shape[2]
    zero, inputs = np.float32(0.0), x[ONE:].reshape(len(x) - ONE, m * size)
    own = np.zeros((hidden, m, size), np.float32)
    _dense(first, inputs, own.reshape(hidden, m * size))
    pooled = np.zeros((2 * hidden + len(inputs), size), np.float32)
    for h in range(hidden):
        for i in range(m):
            value, share, mean, top = own[h, i], x[WEIGHT, i], pooled[h], pooled[hidden + h]
            for b in range(size):
                value[b] = max(value[b], zero)
                mean[b] += share[b] * value[b]
                top[b] = max(top[b], value[b])
    common, mixed = np.zeros((hidden, size), np.float32), np.zeros((hidden, m, size), np.float32)
    _dense(context, pooled[: 2 * hidden], common)
    _dense(second, own.reshape(hidden, m * size), mixed.reshape(hidden, m * size))
    for h in range(hidden):
        for i in range(m):
            for b in range(size):
                mixed[h, i, b] = max(mixed[h, i, b] + common[h, b], zero)
    output = np.zeros((1, m * size), np.float32)
    _dense(last, mixed.reshape(hidden, m * size), output)
    _dense(linear, inputs, output)
    logits = np.empty((size, m + can_stop))
    for i in range(m):
        for b in range(size):
            logit = skip[0] * x[PRIOR, i, b] + x[GAIN, i, b] * output[0, i * size + b]
            logits[b, i] = -math.inf if x[PRIOR, i, b] == KNOWN else logit
    if can_stop:
        for f in range(len(inputs)):
            for i in range(m):
                for b in range(size):
                    pooled[2 * hidden + f, b] += x[WEIGHT, i, b] * x[ONE + f, i, b]
        halt = np.zeros((1, size), np.float32)
        _dense(stop, pooled, halt)
        for b in range(size):
            logits[b, m] = skip[0] * x[STOP_PRIOR, 0, b] + halt[0, b]
    return logits


class Network(Policy):
    """The set network as an agent: it takes the action with the highest logit."""

    def __init__(self, env: Any, weights: Weights, seed: int | None = None) -> None:
        super().__init__(env, seed)
        self._weights = tuple(np.array(weights[name], np.float32, order="C") for name in shapes(0))

    def logits(self, obs: Array) -> Array:
        out, rows = np.empty((len(obs), self.task.n_actions)), max(_BLOCK // self.task.m, 32)
        for start in range(0, len(obs), rows):
            x = features(self.task, obs[start : start + rows])
            out[start : start + rows] = _logits(x, self._weights, self.task.can_stop)
        return out

    def scores(self, observation: Any) -> Array:
        """The logit of measuring each alternative."""
        obs, _, shape = self._checked(observation)
        return self.logits(obs)[:, : self.task.m].reshape(*shape, self.task.m)

    def act(self, obs: Array, keys: Array) -> Array:
        return leaders(self.logits(obs), self.task.n_actions)
