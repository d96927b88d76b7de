"""Ranking and selection when samples cost, and the agent decides when to stop."""

from typing import Any, ClassVar

from rs_gym.beliefs.base import SHORTCUTS
from rs_gym.envs.prices import Prices
from rs_gym.envs.task import Task


class CostStopping(Task):
    """Measure for as long as it is worth the cost, then select the highest posterior mean.

    Actions: i measures alternative i; M, the number of alternatives, stops.
    Observation: the belief, the cost of the next sample of each alternative, then the samples
        taken and the budget left.
    Reward: minus each sample's cost, and the highest posterior mean on the last step. Where the
        truth is not from the belief's prior, that alternative's true mean.
    Start: the prior, with true means drawn from it unless `truth` is given.
    Ending: terminated on a stop, or when the budget is spent.
    Arguments: `budget=200`, `cost=0.001` (a number, one per alternative, or a convex function
        giving the total cost of n samples), `select=1` (how many are picked), and the settings
        of every task.
    """

    id = "CostStopping-v0"
    shortcuts = SHORTCUTS
    defaults: ClassVar[dict[str, Any]] = {"budget": 200, "cost": 0.001, "select": None}
    can_stop = True
    rivals = ("kg", "kg_star", "kg_star:tuned", "ie:tuned", "whittle:tuned", "equal")
    field = ("kg", "kg_star", "ie", "whittle", "ttts", "equal", "ocba_ll")

    def configure(self, settings: dict[str, Any]) -> None:
        self.prices = Prices(settings["cost"], self.budget)
