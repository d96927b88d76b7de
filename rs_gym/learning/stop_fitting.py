"""Teaching a network when to stop, by gradients along episodes that go on past their stop.

What stopping would have lost is known at every step of such an episode, so the loss of any rule
for stopping follows without playing it (Becker, Cheridito and Jentzen, 2019). Meanwhile the network
learns from a teacher what to sample.
"""

import copy
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rs_gym.envs.engine import Engine
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy
from rs_gym.learning.family import draw_task, family_of
from rs_gym.learning.features import STOP_PRIOR
from rs_gym.learning.guides import Guide
from rs_gym.learning.network import Network, Weights, logits_of
from rs_gym.learning.torch_network import forward
from rs_gym.numerics.jit import Array
from rs_gym.numerics.random import episode_keys, seed_apart
from rs_gym.progress import progress

_LESSON, _KEPT = 100_000, 200  # alternatives times beliefs in a lesson, and lessons in memory
_MOST = 1000  # episodes in a lesson
_AT_ONCE, _UPDATES = 4, 2  # lessons in an update, and updates after each new lesson
_SHARPNESS, _RATE = 3.0, 0.006
_IMITATION = 0.03  # the weight of the teacher's choices, beside the relative loss
# Without a price on leaving the guide, the logit of stopping grows so steep that it learns no more.
# With late results or means that move the guide is poor, and the price is far lower.
_STRAYING, _TIMED_STRAYING = 0.003, 0.0002


class Lesson(NamedTuple):
    """A lesson holds some episodes of one problem, and the beliefs that were met in them."""

    features: Tensor  # (rows, M, beliefs)
    odds: Tensor  # (M, beliefs), that the teacher samples each alternative
    places: tuple[Tensor, Tensor]  # the step and the episode of each belief
    losses: Tensor  # (steps + 1, episodes), of stopping there, or at the episode's end if earlier
    straying: float  # the price of leaving the guide's logit of stopping


def _losses(engine: Engine, ended: Array) -> Array:
    task = engine.task
    if task.expects_loss:
        return task.expected_loss(engine.episodes, ended)
    return engine.metrics(ended)["loss"]


def losses_on_stopping(engine: Engine) -> Array:
    """Return what each episode would lose if it stopped now. The engine stays as it is."""
    task, rows = engine.task, np.arange(len(engine.obs))
    twin = copy.deepcopy(engine, {id(task): task})
    twin.step(np.full(rows.size, task.m))
    return _losses(twin, rows)


def _play_past_the_stop(
    task: Task, guide: Guide, weights: Weights, keys: Array
) -> tuple[list[tuple[Array, ...]], Array]:
    """Play for half as long again as the network would; with a timing, three times as long.

    Returns each step's episodes, beliefs and features, and the losses of a `Lesson`.
    """
    engine, rows, last = Engine(task, keys), np.arange(len(keys)), np.full(len(keys), np.inf)
    seen: list[tuple[Array, ...]] = []
    losses, patience = [np.zeros(rows.size)], 3.0 if task.problem.is_timed else 1.5
    while rows.size:
        features, step = guide.features(task, engine.obs), len(seen)
        logits = logits_of(features, weights, True, {})
        seen.append((rows.copy(), engine.obs.copy(), features))
        losses[-1][rows] = losses_on_stopping(engine)
        losses.append(losses[-1].copy())
        stopping = rows[logits.argmax(axis=0) == task.m]
        last[stopping] = np.minimum(last[stopping], patience * (step + 3))
        engine.step(np.where(step >= last[rows], task.m, logits[:-1].argmax(axis=0)))
        if engine.ended:
            ended = np.flatnonzero(engine.done)
            losses[-1][rows[ended]] = _losses(engine, ended)
            (rows,) = engine.drop_done(rows)
    return seen, np.array(losses)


def _lesson(teacher: Policy, guide: Guide, weights: Weights, seed: int) -> Lesson:
    task = teacher.task
    episodes, wanted = 0, int(np.clip(_LESSON // (task.m * task.budget), 4, _MOST))
    while wanted > 2 * episodes:  # most episodes stop well short of their budget
        episodes = wanted
        seen, losses = _play_past_the_stop(task, guide, weights, episode_keys(seed, 0, episodes))
        wanted = min(episodes * _LESSON // sum(task.m * own[0].size for own in seen), _MOST)
    rows, beliefs, features = zip(*seen, strict=True)
    obs, steps = np.concatenate(beliefs), np.repeat(np.arange(len(rows)), list(map(len, rows)))
    if isinstance(teacher, Network):
        logits = torch.tensor(teacher.logits(obs).T[:-1], dtype=torch.float32).clamp(min=-1e9)
        odds = (_SHARPNESS * logits).softmax(0)
    else:
        odds = torch.tensor(np.arange(task.m)[:, None] == teacher.predict(obs)[0]).float()
    places = torch.tensor(steps), torch.tensor(np.concatenate(rows))
    x = torch.tensor(np.concatenate(features, axis=2))
    relative = torch.tensor(losses / (losses[-1].mean() + 1e-300), dtype=torch.float32)
    return Lesson(
        x, odds, places, relative, _TIMED_STRAYING if task.problem.is_timed else _STRAYING
    )


def _objective(lesson: Lesson, weights: dict[str, Tensor]) -> Tensor:
    """Return the loss where each episode stops at a threshold of its own, drawn around 0."""
    logits = forward(lesson.features, weights, True)[0]
    margins = torch.full(lesson.losses[:-1].shape, -1e4)
    margins[lesson.places] = margin = (logits[-1] - logits[:-1].amax(0)).clamp(max=100.0)
    highest = margins.cummax(0).values
    going_on = 0.5 - 0.5 * highest / (1.0 + highest**2).sqrt()  # its long tails keep a gradient
    loss = (going_on * lesson.losses.diff(dim=0)).sum(0).mean()
    imitation = -(lesson.odds * (_SHARPNESS * logits[:-1]).log_softmax(0)).sum(0).mean()
    straying = torch.nn.functional.huber_loss(margin, lesson.features[STOP_PRIOR, 0])
    return loss + _IMITATION * imitation + lesson.straying * straying


def fit_stopping(
    task: Task, start: Weights, teacher: Callable[[Task], Policy], problems: int
) -> Weights:
    """Return `start`, fitted on so many problems of the task's family.

    It learns to sample as the agent `teacher(problem)` does, and to stop where that loses least.
    """
    rng, guide, lessons = np.random.default_rng(0), family_of(task).guide, deque[Lesson]((), _KEPT)
    assert guide
    weights = {name: torch.tensor(w, requires_grad=name != "skip") for name, w in start.items()}
    now = {name: w.detach().numpy() for name, w in weights.items()}  # which shares their memory
    optimizer = torch.optim.AdamW(weights.values(), weight_decay=0.02)
    with progress("fitting when to stop", problems, "problems") as work:
        for number in range(problems):
            seed = seed_apart("training", number)
            lessons.append(_lesson(teacher(draw_task(task, rng)), guide, now, seed))
            rate = _RATE * min(1 - number / problems, (number + 1) / 50)
            optimizer.param_groups[0]["lr"] = rate
            for _ in range(_UPDATES):
                optimizer.zero_grad()
                for k in rng.integers(len(lessons), size=_AT_ONCE):
                    trust = min(lessons[k].losses.shape[1] / 64, 1.0) ** 0.5
                    (trust * _objective(lessons[k], weights)).backward()
                torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
                optimizer.step()
            work.update()
    return now
