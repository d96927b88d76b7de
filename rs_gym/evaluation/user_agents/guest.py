"""A user's agent, with what it is shown, its wrappers, and the environments that it may read."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rs_gym.checks import NotApplicable
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation import layers
from rs_gym.evaluation.entrants import Entrant, doubts, entrant, observer_of
from rs_gym.evaluation.policy import Policy, envs_made_for
from rs_gym.evaluation.user_agents.foreign import Foreign
from rs_gym.evaluation.user_agents.holdings import Holdings
from rs_gym.evaluation.user_agents.lending import Loan
from rs_gym.evaluation.user_agents.wrapped import Stack, refuse_memory_across_a_vector
from rs_gym.numerics.jit import Array

_LEARNED_LATE = (
    ", though not in its first episodes. If that is its memory, these losses are not a plain "
    "loop's: pass rs_gym.one_at_a_time(agent), and let it take one observation"
)


@dataclasses.dataclass
class Guest:
    """A user's agent, with what every way of playing it needs."""

    how: Entrant  # whose `env` is None unless it has wrappers to play through
    task: Task
    observer: Observer
    foreign: Foreign
    loan: Loan
    notes: list[str]
    between_episodes: Holdings | None = None  # what it held at the start of one

    def note_any_memory(self) -> None:
        """Add a note if playing has changed the agent's state. Call it after each batch."""
        if not self.foreign.holdings.has_users_objects:
            return
        self.foreign.begin()
        before, self.between_episodes = self.between_episodes, self.foreign.look()
        changed = before and self.between_episodes.changed_since(before)
        if changed and not any(note.endswith(_LEARNED_LATE) for note in self.notes):
            self.notes.append(f"{changed} changed as it played a batch{_LEARNED_LATE}")

    def stack(self) -> Stack:
        """Return a new copy of the agent's wrappers, around the task as the agent is to see it."""
        trained = self.task if self.how.env is None else task_of(self.how.env)
        shown = self.task.shown_as(self.observer.name, trained.reward)
        return Stack(self.how.env, shown)

    def masks(self, stacks: Sequence[Stack]) -> Array | None:
        """Return the actions that each lane allows, if the agent asks and a wrapper says."""
        asks = "action_masks" in self.foreign.takes
        found = [mask for stack in stacks if asks for mask in stack.masks()]
        return np.array(found) if found else None


def guest_for(how: Entrant, task: Task, seed: int, env: Any, more: Sequence[Observer]) -> Guest:
    """Return a Guest, after working out what the agent is shown and through which wrappers.

    `env` is the environment that the user gave for the task, and `more` lists observers beyond the
    built-in ones. It raises NotApplicable if the agent's spaces do not fit the task.
    """
    paired, is_policy = how.env, isinstance(how.agent, Policy)
    if paired is not None:
        layers.refuse_unknown_base(paired)
    changes = [] if paired is None else layers.wrappers(paired)
    if is_policy and (not changes or layers.leave_actions_alone(paired)):
        observer, how = task.observer_for("belief"), entrant(how, env=None)
    elif not changes or layers.only_normalise(paired):
        # VecNormalize is a pure function of the observation, so it needs no copies.
        normaliser = next(filter(layers.matters, layers.peel(paired)[0]), how.normalise)
        how = entrant(how, normalise=normaliser)
        observer, how = observer_of(how, task, more), entrant(how, env=None)
    else:
        trained = task_of(paired)
        shown = task.shown_as(trained.observer.name, trained.reward)
        shapes = [(t.observation_space().shape, t.n_actions) for t in (trained, shown)]
        if shapes[0] != shapes[1]:
            raise NotApplicable("the agent does not apply: its environment has other spaces")
        refuse_memory_across_a_vector(paired, shown)
        observer = shown.observer
    foreign = Foreign(how)
    foreign.by_keys &= how.env is None  # what wrappers show must pass `predict`'s checks
    loan = Loan([env, paired, *envs_made_for(task)], foreign.holdings.envs)
    notes = [] if is_policy else doubts(entrant(how, env=paired), seed)
    return Guest(how, task, observer, foreign, loan, notes)
