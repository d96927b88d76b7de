"""Tasks by id."""

from typing import Any

from rs_gym import checks
from rs_gym.envs.bandit import OnlineBandit
from rs_gym.envs.selection import RankingSelection, RankingSelectionEntropy
from rs_gym.envs.stopping import CostStopping
from rs_gym.envs.task import Task

TASKS: dict[str, type[Task]] = {
    task.id: task
    for task in (RankingSelection, RankingSelectionEntropy, OnlineBandit, CostStopping)
}


def make_task(env_id: str, /, **settings: Any) -> Task:
    name = checks.one_of("environment", str(env_id).removeprefix("rs_gym:"), TASKS)
    return TASKS[name](**settings)
