"""Trained policies as agents: the ones shipped with the package, or a user's own."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from baselines import registry
from baselines.base import Baseline
from baselines.classics import classic_for, weak_spots
from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task, task_of
from rs_gym.evaluation.users_code import is_ours
from rs_gym.learning.family import family_of, kind_of
from rs_gym.learning.network import Network
from rs_gym.learning.rules import ByRules, Named
from rs_gym.learning.saved import departures, guide_of, has_changed, read_policy
from rs_gym.numerics.jit import Array
from rs_gym.storage import PathLike

_SHIPPED = Path(__file__).parent / "policies"


def rule_from(named: Named, task: Task) -> Baseline:
    """Make a rule that a policy records. A file may not run code, so no module is imported."""
    module, _, name = named.name.partition(":")
    maker = getattr(sys.modules.get(module), name, None)
    maker = registry.maker_of(named.name) if registry.is_known(named.name) else maker
    if not (isinstance(maker, type) and issubclass(maker, Baseline)):
        raise ValueError(
            f"the policy builds on the rule {named.name}, which must be a registered class, or one "
            "at the top of a module that is imported; on the command line, use --import"
        )
    return cast(Baseline, registry.build(maker, task, named.parameters))


def guide_from(rules: Sequence[Named], task: Task) -> ByRules:
    """Return the guide that has these rules, made for the task."""
    return ByRules(task, [rule_from(named, task) for named in rules], rules)


class Learned(Network):
    """The shipped policy for the task, or the one saved in the folder `path`. Needs no torch.

    `outside` lists how the problem lies outside what the policy was trained on. If it does, the
    agent warns, if `warn`; and in the place of a shipped policy it plays a classic rule. So it does
    where a shipped policy is known to be weak.

    `description` is the content of its policy.json, and under "classic" that rule as `--agents`
    would name it, or None.
    """

    name = "learned"

    def __init__(
        self, env: Any, *, path: PathLike | None = None, warn: bool = True, seed: int | None = None
    ) -> None:
        task = task_of(env)
        is_shipped = path is None
        if is_shipped and not is_ours(task):
            raise NotApplicable(
                f"learned does not apply: no shipped policy knows the rules of {task.id}. "
                "Train one, and give its path"
            )
        folder = _SHIPPED / family_of(task) if path is None else path
        weights, self.description = read_policy(folder)
        if self.description["kind"] != kind_of(task):
            raise NotApplicable(
                f"the policy in {path} does not apply: it is for {self.description['env']}"
            )
        guide: Any
        rules, guide = self.description["rules"], guide_of(self.description)
        missing = None if rules else task.values.missing("log_kg", "log_kg_star")
        if missing and not (is_shipped and is_ours(task.belief)):  # no classic is known for others
            raise NotApplicable(f"learned does not apply: {missing}")
        if guide and not guide.suits(task):
            raise NotApplicable(f"the policy in {path} does not apply: it builds on {guide.name}")
        self.outside = departures(self.description, task) + ([missing] if missing else [])
        self.outside += weak_spots(task) if is_shipped else []
        if rules and not (is_shipped and self.outside):  # where a classic plays, they may not apply
            guide = guide_from(rules, task)
            if guide.n_inputs != self.description["inputs"]:
                raise NotApplicable(
                    f"the policy in {path} does not apply: its task had other columns of its own"
                )
        if has_changed(self.description, task, guide):
            self.outside.append("the code of its task, its belief or its start has changed")
        super().__init__(task, weights, seed, guide)
        self._classic: Baseline | None = None
        self.description["classic"] = None
        reasons = "; ".join(self.outside)
        message = f"the policy was not trained on such problems: {reasons}"
        if self.outside and is_shipped:
            spec, self._classic = classic_for(task)
            self.description["classic"] = spec
            self.notes = (f"it is the classic rule {spec} here, and no trained network",)
            message = (
                f"the policy was not trained on such problems, or not well enough: {reasons}. "
                f"So learned plays the classic rule {spec}; tuning may find a better one"
            )
        if warn and self.outside:
            warnings.warn(message, UserWarning, stacklevel=3)

    def logits(self, obs: Array) -> Array:
        """Return the logits (episodes, actions). A classic's are 1 for its choice, then by rank."""
        if self._classic is None:
            return super().logits(obs)
        order = np.argsort(-self._classic.scores(obs), axis=1, kind="stable")
        logits = np.full((len(obs), self.task.m + self.task.can_stop), -float(self.task.m))
        logits[:, : self.task.m] = -np.argsort(order, axis=1)
        logits = self._of_actions(obs, logits)
        logits[np.arange(len(obs)), self._classic.predict(obs)[0]] = 1.0
        return logits

    def act(self, obs: Array, keys: Array) -> Array:
        if self._classic and type(self).scores is Network.scores:
            return self._classic.act(obs, keys)
        return super().act(obs, keys)
