"""Choosing how a user's agent is played: in a plain Gymnasium loop, or in batches."""

from collections.abc import Sequence

from rs_gym.envs.observers import Observer
from rs_gym.envs.task import Task
from rs_gym.evaluation.entrants import Entrant, entrant, is_untouched
from rs_gym.evaluation.episodes import Player
from rs_gym.evaluation.policy import Policy
from rs_gym.evaluation.user_agents import fitting
from rs_gym.evaluation.user_agents.batches import Batches, WrappedBatches
from rs_gym.evaluation.user_agents.calling import Caller
from rs_gym.evaluation.user_agents.loop import Loop
from rs_gym.evaluation.users_code import is_from_library


def _is_stock_model(how: Entrant) -> bool:
    """Return whether it is a Stable-Baselines3 model with no layer or wrapper of the user's."""
    if how.env is not None or not Caller(how).is_model:
        return False
    network = getattr(how.agent, "policy", how.agent)
    return all(is_from_library(type(layer).__module__) for layer in network.modules())


def player_for(
    how: Entrant, task: Task, seed: int, more: Sequence[Observer], in_batches: bool
) -> Player:
    """Return the player of an agent that is not simply one of ours. See `entrants.player_for`."""
    given = entrant(how, env=fitting.training_env(how.agent)) if how.env is None else how
    how, shown = fitting.fit(given, task, more)
    if is_untouched(how.agent) and how.env is None:
        return Player(how.agent, task)
    is_sure = how.takes == "batches" or (how.takes is None and _is_stock_model(how))
    player: Player
    if is_sure or in_batches:
        kind = Batches if how.env is None else WrappedBatches
        player = kind(how, task, shown, is_checked=not is_sure)
    else:
        player = Loop(how, task, shown)
    player.notes += [] if isinstance(how.agent, Policy) else fitting.doubts(given, seed)
    return player
