"""A network with memory, for observation="history". It needs sb3-contrib."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.numerics.random import episode_keys, seed_apart

_EMPHASIS = 3.0  # on the last step, so that the LSTM's small first weights respond to it


class ScaledHistory(BaseFeaturesExtractor):
    """This scales a history to units near 1, and gives each alternative's sample its own input.

    A cell of the LSTM can then keep an alternative's total by adding up one input.
    """

    def __init__(
        self, space: spaces.Box, n_alternatives: int, centre: float, unit: float, late: bool = False
    ) -> None:
        super().__init__(space, space.shape[0] + (0 if late else n_alternatives - 1))
        self.n_alternatives, self.centre, self.unit, self.late = n_alternatives, centre, unit, late
        self.budget = float(space.high[-1])

    def forward(self, obs: Tensor) -> Tensor:
        m = self.n_alternatives
        budget_left = 2 * obs[:, -1:] / self.budget - 1
        # How many results of each alternative have just come, and then their mean.
        came, first, size = (obs[:, m : 2 * m], 2 * m, m) if self.late else (obs[:, :m], m, 1)
        samples = (obs[:, first:-1] - self.centre) / self.unit
        weight = _EMPHASIS * came.sqrt()
        actions = [_EMPHASIS * obs[:, :m]] * self.late
        parts = [*actions, weight, weight * samples[:, :size], samples[:, size:], budget_left]
        return torch.cat(parts, dim=1)


def scales_of(task: Task) -> dict[str, Any]:
    """Return the arguments of a `ScaledHistory`, such as the centre and spread of the samples."""
    first = Engine(task, episode_keys(seed_apart("scale", 0), 0, 64)).obs
    belief = task.belief
    mean = belief.mean(first)
    variance = mean.var() + np.mean(belief.sd(first) ** 2 + belief.noise(first) ** 2)
    unit = float(np.sqrt(variance)) or 1.0
    scales = {"centre": float(mean.mean()), "unit": unit}
    return scales | {"n_alternatives": task.m, "late": task.problem.arrival.is_late}


class MemoryPolicy(RecurrentActorCriticPolicy):
    """This is sb3-contrib's MlpLstmPolicy on a `ScaledHistory`. Actor and critic share an LSTM."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        own = {
            "features_extractor_class": ScaledHistory,
            "shared_lstm": True,
            "enable_critic_lstm": False,
        }
        options: Any = own | kwargs
        super().__init__(*args, **options)

    @staticmethod
    def _process_sequence(
        features: Tensor, lstm_states: tuple[Tensor, Tensor], episode_starts: Tensor, lstm: nn.LSTM
    ) -> tuple[Tensor, Tensor]:
        """Return what sb3-contrib's method does, without its Python loop where an episode starts.

        Its sequences are cut where episodes start, so clearing the memory first avoids that loop.
        """
        starts = episode_starts.reshape(lstm_states[0].shape[1], -1).clone()
        kept = (1.0 - starts[:, 0]).view(1, -1, 1)
        starts[:, 0] = 0.0
        cleared = kept * lstm_states[0], kept * lstm_states[1]
        return RecurrentActorCriticPolicy._process_sequence(features, cleared, starts, lstm)
