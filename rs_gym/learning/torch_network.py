"""The function of `network` in torch, for gradients. A test holds the two together."""

from typing import Any

import torch
from torch import Tensor

from rs_gym.learning.features import GAIN, KNOWN, ONE, PRIOR, STOP_PRIOR, WEIGHT


def _dense(weights: Tensor, x: Tensor) -> Tensor:
    return (weights @ x.flatten(1)).unflatten(1, x.shape[1:])


def forward(x: Tensor, w: Any, can_stop: bool) -> tuple[Tensor, Tensor]:
    """Return the logits (actions, episodes) and a pooled summary, which a critic can read.

    x holds the features (rows, M, episodes), and w the weights by name.
    """
    inputs, share = x[ONE:], x[WEIGHT]
    own = _dense(w["first"], inputs).relu()
    pooled = torch.cat([(own * share).sum(1), own.amax(1), (inputs * share).sum(1)])
    common = w["context"] @ pooled[: 2 * len(own)]
    mixed = (_dense(w["second"], own) + common[:, None]).relu()
    output = (_dense(w["out"], mixed) + _dense(w["linear"], inputs))[0]
    logits = w["skip"] * x[PRIOR] + x[GAIN] * output
    logits = logits.masked_fill(x[PRIOR] == KNOWN, -1e9)
    if can_stop:
        logits = torch.cat([logits, w["skip"] * x[STOP_PRIOR, :1] + w["stop"] @ pooled])
    return logits, pooled
