"""Trained policies as agents: the ones shipped with the package, or a user's own."""

import warnings
from pathlib import Path
from typing import Any

from rs_gym import checks
from rs_gym.checks import NotApplicable
from rs_gym.envs.task import Task, task_of
from rs_gym.learning.family import family_of, first_family_of, kind_of
from rs_gym.learning.network import Network
from rs_gym.learning.saved import departures, guide_of, read_policy
from rs_gym.storage import PathLike

_SHIPPED = Path(__file__).parent / "policies"
_LATEST = 2


def _shipped(task: Task, version: int | None) -> Path:
    """Return the folder of the task's policy. Version 2 has one for each family of problems."""
    version = _LATEST if version is None else checks.whole_number("version", version, 1, _LATEST)
    return _SHIPPED / (family_of(task) if version > 1 else first_family_of(task)).name


class Learned(Network):
    """The shipped policy for the task, or the one saved in the folder `path`. Needs no torch.

    It warns, if `warn`, where the problem is outside what the policy was trained on; `outside`
    lists how. `description` is the content of its policy.json. `version` picks a set of shipped
    policies, by default the latest: 1 is that of rs-gym 0.1, and 2 that of 0.2.
    """

    name = "learned"

    def __init__(
        self,
        env: Any,
        *,
        path: PathLike | None = None,
        warn: bool = True,
        seed: int | None = None,
        version: int | None = None,
    ) -> None:
        task = task_of(env)
        if reason := task.values.missing("log_kg", "log_kg_star"):
            raise NotApplicable(f"learned does not apply: {reason}")
        if path is not None and version is not None:
            raise ValueError("give path or version, not both")
        weights, self.description = read_policy(_shipped(task, version) if path is None else path)
        if self.description["kind"] != kind_of(task):
            raise NotApplicable(
                f"the policy in {path} does not apply: it is for {self.description['env']}"
            )
        if (guide := guide_of(self.description)) and not guide.suits(task):
            raise NotApplicable(f"the policy in {path} does not apply: it builds on {guide.name}")
        self.outside = departures(self.description, task)
        if warn and self.outside:
            message = f"the policy was not trained on such problems: {'; '.join(self.outside)}"
            warnings.warn(message, UserWarning, stacklevel=3)
        super().__init__(task, weights, seed, guide)
