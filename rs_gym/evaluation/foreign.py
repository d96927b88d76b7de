"""Asking someone else's agent for actions, whichever of the usual shapes it has."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rs_gym.numerics.jit import Array

ONE_AT_A_TIME = "If the agent takes one observation, not a batch, pass rs_gym.one_at_a_time(agent)."
_USUAL = {"state", "episode_start", "deterministic"}  # of Stable-Baselines3's `predict`


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # some compiled functions have none
        return inspect.Signature()


def _needs_no_arguments(function: Callable[..., Any]) -> bool:
    try:
        _signature(function).bind()
    except TypeError:
        return False
    return True


def _plain(value: Any) -> Any:
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def _all_whole(values: tuple[Any, ...]) -> bool:
    return all(isinstance(value, int | np.integer) for value in values)


class Foreign:
    """An object with `predict`, a torch module or a function; `single` if it takes no batch."""

    def __init__(self, agent: Any, deterministic: bool, single: bool) -> None:
        self.agent, self.deterministic, self.single = agent, deterministic, single
        torch = sys.modules.get("torch")
        self.call: Callable[..., Any] = getattr(agent, "predict", agent)
        if isinstance(agent, type) or not callable(self.call):
            raise ValueError(
                "an agent needs a predict method, or must be a function of observations, "
                f"but got {agent!r:.60}; baselines.make(name, env) gives one"
            )
        # The first parameter is the observation, even if it is called `state`.
        parameters = list(_signature(self.call).parameters.values())
        self.takes = {*_USUAL, "action_masks"} & {p.name for p in parameters[1:]}
        if self.call is agent:  # a function keeps its own default, unless asked to sample
            self.takes -= {"deterministic"} if deterministic else set()
        elif any(p.kind == p.VAR_KEYWORD for p in parameters):
            self.takes |= _USUAL - {parameters[0].name}
        if torch and isinstance(self.call, torch.nn.Module):
            self.call, self.takes = self._forward, set()
        self.state: Any = None
        self.starting = True

    def begin(self) -> None:
        """New episodes start in every row."""
        self.state, self.starting = None, True
        if callable(reset := getattr(self.agent, "reset", None)) and _needs_no_arguments(reset):
            reset()

    def __call__(self, obs: Any, rows: int, masks: Array | None = None) -> Array:
        """An action for each of the batch's rows, not yet checked."""
        known = {
            "state": self.state,
            "episode_start": np.full(rows, self.starting),
            "deterministic": self.deterministic,
            "action_masks": masks,
        }
        options = {name: known[name] for name in self.takes}
        if self.single:
            obs = {k: v[0] for k, v in obs.items()} if isinstance(obs, dict) else obs[0]
        try:
            answer = self.call(obs, **options)
        except (IndexError, TypeError, ValueError) as error:
            if self.starting and not self.single:
                error.add_note(f"It was given a batch of {rows} observations. {ONE_AT_A_TIME}")
            raise
        self.starting = False
        if isinstance(answer, tuple) and not (len(answer) == rows > 1 and _all_whole(answer)):
            # After the actions comes a memory, or something like log-probabilities.
            answer, self.state = answer[0], answer[-1] if "state" in self.takes else None
        actions = np.asarray(_plain(answer))
        if self.single:
            return actions[None]
        if actions.size != rows and actions.shape[:1] != (rows,):
            raise ValueError(
                f"expected {rows} actions, one per episode, but got shape {actions.shape}. "
                + ONE_AT_A_TIME
            )
        return actions if actions.shape[:1] == (rows,) else actions.reshape(rows)

    def _forward(self, obs: Array) -> Any:
        """A module may give actions, a distribution over them, or a score for each."""
        torch, module = sys.modules["torch"], self.agent
        line = "lambda obs: f(torch.as_tensor(obs).float()), with f giving the actions"
        if type(module).forward is torch.nn.Module.forward:
            raise ValueError(f"{type(module).__name__} has no forward method: pass {line}")
        like = next(module.parameters(), torch.zeros(0))
        with torch.no_grad():
            found = module(torch.as_tensor(obs).to(like))
        if isinstance(found, torch.distributions.Distribution):
            return found.mode if self.deterministic else found.sample()
        if isinstance(found, torch.Tensor) and not found.is_floating_point():
            return found
        if not isinstance(found, torch.Tensor) or found.shape[-1] < 2 or not self.deterministic:
            raise ValueError(
                f"how {type(module).__name__}'s output picks is not clear: pass {line}"
            )
        return found.argmax(-1)
