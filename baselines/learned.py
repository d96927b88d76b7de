"""Trained policies as agents: the ones shipped with the package, or a user's own."""

import warnings
from pathlib import Path
from typing import Any

from rs_gym.checks import NotApplicable
from rs_gym.envs.task import task_of
from rs_gym.learning.network import Network
from rs_gym.learning.saved import departures, kind_of, read_policy
from rs_gym.storage import PathLike

_SHIPPED = Path(__file__).parent / "policies"


class Learned(Network):
    """The shipped policy for the task, or the one saved in the folder `path`. Needs no torch.

    It warns, if `warn`, where the problem is outside what the policy was trained on; `outside`
    lists how. `description` is the content of its policy.json.
    """

    name = "learned"

    def __init__(
        self, env: Any, *, path: PathLike | None = None, warn: bool = True, seed: int | None = None
    ) -> None:
        task = task_of(env)
        if reason := task.values.missing("log_kg", "log_kg_star"):
            raise NotApplicable(f"learned does not apply: {reason}")
        shipped = kind_of(task) if task.objective == "value" else "entropy"
        weights, self.description = read_policy(_SHIPPED / shipped if path is None else path)
        if self.description["kind"] != kind_of(task):
            raise NotApplicable(
                f"the policy in {path} does not apply: it is for {self.description['env']}"
            )
        self.outside = departures(self.description, task)
        if warn and self.outside:
            message = f"the policy was not trained on such problems: {'; '.join(self.outside)}"
            warnings.warn(message, UserWarning, stacklevel=3)
        super().__init__(task, weights, seed)
