"""Inputs that say how a problem departs from normal beliefs, prompt results and fixed means."""

import numpy as np

from rs_gym.beliefs.beta import Beta
from rs_gym.envs.sources import worth_a_sample
from rs_gym.envs.task import Task
from rs_gym.learning.guides.base import Inputs
from rs_gym.learning.guides.by_value import WIDENING, counts, tail, usual_noise
from rs_gym.learning.network_inputs import (
    ScaledBeliefs,
    behind,
    falling,
    log_value,
    signed,
    standing,
)
from rs_gym.numerics.jit import Array

_IDLE = np.float32(1e3)  # logits by which a sample that would tell nothing is held back
TIMING = (
    "lateness",  # rises with how many results can be pending for each alternative
    "coming",  # the share of its deviation that pending results will take away
    "late_value",  # the value of one more sample beside those pending, relative to the best
    "drift",  # how much is forgotten while each alternative is sampled once
)
SHAPE = (
    "yes_no",  # 1 if samples are yes/no, and otherwise 0
    "skew",  # with yes/no samples, its skewness
    "tail",  # Student's tail weight, 4 / dof
    "no_prior",  # 1 if the belief begins from samples alone
    "relative_noise",  # where the noise is learned, this falls with its own over the usual one
    "relative_count",  # falls with its number of samples over the average number
)


def timing(scaled: ScaledBeliefs) -> Inputs:
    """Return the inputs named in TIMING. Without timing they are all 0."""
    problem = scaled.task.problem
    inputs: Inputs = dict.fromkeys(TIMING, 0.0)
    inputs["drift"] = np.float32(1.0 - problem.persistence**problem.m)
    waiting = problem.arrival.most_pending
    if waiting:
        inputs["lateness"] = np.float32(2.0 * waiting / (waiting + problem.m))
        inputs["coming"] = 2.0 * scaled.coming / (scaled.coming + scaled.sd)
        inputs["late_value"] = standing(log_value(scaled.late_gap, scaled.step)) - 1.0
    return inputs


def forgotten(scaled: ScaledBeliefs) -> Array:
    """Return the share of what each episode knows now that will have faded by its end."""
    return 1.0 - np.float32(scaled.task.problem.persistence) ** scaled.left


def shape(scaled: ScaledBeliefs) -> Inputs:
    """Return the inputs named in SHAPE, which say how a belief is not normal."""
    belief = scaled.task.belief
    count = counts(scaled) + 1.0
    inputs: Inputs = dict.fromkeys(SHAPE, 0.0)
    inputs["relative_count"] = falling(count / count.mean(axis=0))
    inputs["no_prior"] = bool(belief.samples_needed)
    if isinstance(belief, Beta):
        a = belief.successes(scaled.obs)
        b = belief.failures(scaled.obs)
        skew = 2.0 * (b - a) / (a + b + 2.0) * np.sqrt((a + b + 1.0) / a / b)
        return inputs | {"yes_no": 1.0, "skew": signed(scaled.transposed(skew))}
    weight = tail(scaled)
    if weight.any():
        inputs["tail"] = 4.0 * weight
        inputs["relative_noise"] = falling(np.square(scaled.noise / usual_noise(scaled)))
    return inputs


def wider(task: Task, obs: Array) -> Array:
    """Return deviations (episodes, M) that are like Student's, but always finite."""
    if isinstance(task.belief, Beta):
        return task.belief.sd(obs)
    return task.belief.sd(obs) * (1.0 + WIDENING / np.maximum(task.belief.dof(obs), 1.0))


def idle_last(scaled: ScaledBeliefs, lag: Array) -> Array:
    """Return `lag`, with any sample of a paired table that could tell little put far behind."""
    problem = scaled.task.problem
    if not problem.source.is_paired:
        return lag
    taken = scaled.task.belief.count(scaled.obs) + problem.pending(scaled.obs)
    return behind(-lag - _IDLE * ~worth_a_sample(taken, problem.most_each).T)
