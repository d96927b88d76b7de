"""Teaching a guided network to choose as a slower one does (Hinton, Vinyals and Dean, 2015).

Where the room over the guide is a fraction of a percent, evolution needs hours to find what a
teacher has already found. Imitation has no noise from the samples, and takes a minute.
"""

from collections.abc import Callable

import numpy as np
import torch

from rs_gym.envs.task import Task
from rs_gym.evaluation.episodes import Player, play
from rs_gym.learning.evolution import HIDDEN
from rs_gym.learning.family import draw_task
from rs_gym.learning.guides import Guide
from rs_gym.learning.network import Network, Weights, initial_weights
from rs_gym.learning.torch_network import forward
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import seed_apart

_LESSON = 30_000  # alternatives times beliefs, from each problem
_AT_ONCE, _BATCH = 4, 128  # problems in an update, and beliefs from each
_SHARPNESS, _RATE = 3.0, 0.02  # sharper odds make the choice itself count, and not the also-rans


def _lesson(teacher: Network, guide: Guide, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the features of beliefs that the teacher meets, and its action probabilities there."""
    task, seen = teacher.task, list[Array]()
    episodes = max(_LESSON // (task.m * task.budget), 2)
    player = Player(teacher, task, episodes)
    play(player, seed, 0, episodes, lambda engine, _: seen.append(engine.obs[~engine.done]))
    obs = np.concatenate(seen)
    odds = (_SHARPNESS * torch.tensor(teacher.logits(obs).T, dtype=torch.float32)).softmax(0)
    return torch.tensor(guide.features(task, obs)), odds


def distil(
    task: Task,
    guide: Guide,
    teacher: Callable[[Task], Network],
    problems: int,
    updates: int,
    hidden: int = HIDDEN,
) -> Weights:
    """Return weights for `guide` that choose as the network `teacher(problem)` does.

    They are fitted by `updates` steps of Adam, on `problems` problems of the task's family.
    """
    rng = np.random.default_rng(0)
    lessons = [
        _lesson(teacher(draw_task(task, rng)), guide, seed_apart("training", number))
        for number in range(problems)
    ]
    start = initial_weights(task, hidden, rng, True, guide)
    weights = {name: torch.tensor(w, requires_grad=name != "skip") for name, w in start.items()}
    optimizer = torch.optim.Adam(weights.values())
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = _RATE * (1 - update / updates)
        optimizer.zero_grad()
        for number in rng.integers(problems, size=_AT_ONCE):
            x, odds = lessons[number]
            rows = torch.as_tensor(rng.integers(x.shape[2], size=_BATCH))
            logits = _SHARPNESS * forward(x[:, :, rows], weights, task.can_stop)[0]
            torch.nn.functional.cross_entropy(logits.T, odds[:, rows].T).backward()
        optimizer.step()
    return {name: w.detach().numpy() for name, w in weights.items()}
