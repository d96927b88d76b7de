"""Asking someone else's agent for actions, whichever of the usual shapes it has."""

import contextlib
import inspect
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rs_gym.evaluation.entrants import Entrant
from rs_gym.evaluation.policy import Policy
from rs_gym.evaluation.user_agents.holdings import Holdings, is_torch
from rs_gym.numerics.jit import Array

ONE_AT_A_TIME = "If the agent takes one observation, not a batch, pass rs_gym.one_at_a_time(agent)."
_USUAL = {"state", "episode_start", "deterministic"}  # of Stable-Baselines3's `predict`
_INFO = {"info", "infos"}
_SHAPE_ERRORS = (IndexError, TypeError, ValueError, RuntimeError)  # what a wrong shape raises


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


def _from_tensor(value: Any) -> Any:
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def _all_whole(values: tuple[Any, ...]) -> bool:
    return all(isinstance(value, int | np.integer) for value in values)


def each_part(function: Callable[..., Any], *observations: Any) -> Any:
    """Apply `function` to observations, or to each of their parts if they are dicts or tuples."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: each_part(function, *(obs[key] for obs in observations)) for key in first}
    if isinstance(first, tuple):
        return tuple(each_part(function, *parts) for parts in zip(*observations, strict=True))
    return function(*observations)


def repeated(obs: Any, rows: int) -> Any:
    """Return a batch that has the observation `obs` in each of its rows."""
    return each_part(lambda part: np.repeat(np.asarray(part)[None], rows, axis=0), obs)


def acts_by_keys(agent: object) -> bool:
    """Return whether the agent keeps the `Policy` contract; a subclass's own `predict` may not."""
    return isinstance(agent, Policy) and getattr(agent.predict, "__func__", None) is Policy.predict


class Foreign:
    """One way to ask a user's agent for actions, which keeps its memory within an episode.

    The agent is an object with `predict`, a torch module or a function. `seconds` adds up the time
    that it takes to decide, and `holdings` is a snapshot of what it held at first.
    """

    def __init__(self, how: Entrant) -> None:
        self.agent, self.single, self.normalise = how.agent, how.single, how.normalise
        self.deterministic = bool(how.deterministic)
        self.call: Callable[..., Any] = getattr(self.agent, "predict", self.agent)
        if isinstance(self.agent, type) or not callable(self.call):
            hint = "baselines.make(name, env) gives one"
            if hasattr(self.agent, "get_module"):
                hint = "of an RLlib algorithm, pass algorithm.get_module()"
            raise ValueError(
                "an agent needs a predict method, or must be a function of observations, "
                f"but got {self.agent!r:.60}; {hint}"
            )
        module: Any = self.call if is_torch(self.call, "nn.Module") else None
        # The first parameter is the observation, even if it is called `state`.
        parameters = list(
            _signature(self.call if module is None else module.forward).parameters.values()
        )
        self.takes = {*_USUAL, *_INFO, "action_masks"} & {p.name for p in parameters[1:]}
        if module is not None:
            self.call, self.takes = self._forward, self.takes & _INFO
        elif self.call is self.agent:  # a function keeps its own default, unless asked to sample
            self.takes -= {"deterministic"} if self.deterministic else set()
        elif any(p.kind == p.VAR_KEYWORD for p in parameters):
            self.takes |= _USUAL - {parameters[0].name}
        self.takes_info, self.by_keys = bool(self.takes & _INFO), acts_by_keys(self.agent)
        # Stable-Baselines3's own `predict` uses nothing of a model but its policy.
        owner = str(getattr(self.call, "__module__", "")).partition(".")[0]
        self.is_model = owner in ("stable_baselines3", "sb3_contrib")
        self.holdings = self.look()
        # Inside any other agent, only layers that learn from their batch are held still: dropout
        # may be how it explores.
        norms = [m for m in self.holdings.modules if hasattr(m, "track_running_stats")]
        self._held_still = [self.agent] if is_torch(self.agent, "nn.Module") else norms
        self.state: Any = None
        self.starting, self.seconds = True, 0.0
        self._least_rows = 0  # that it can take, once that is known

    def look(self) -> Holdings:
        """Return a snapshot of what the agent holds now."""
        agent = self.agent
        return Holdings("agent", getattr(agent, "policy", agent) if self.is_model else agent)

    def begin(self) -> None:
        """Tell the agent that new episodes start in every row."""
        self.state, self.starting = None, True
        if callable(reset := getattr(self.agent, "reset", None)) and _needs_no_arguments(reset):
            reset()

    def decide(self, obs: Any, info: Any, masks: Array | None, keys: Array) -> Any:
        """Return the action for one observation, not yet checked."""
        if self.single and not self.by_keys:
            answer = self._ask(obs, 1, masks, keys, info)
            return answer if isinstance(answer, str | dict) else np.asarray(answer)[()]
        if not self._least_rows:
            # Code that squeezes its arrays fails on a batch of one, so it gets the row twice.
            try:
                self._least_rows = 1
                if (answer := np.asarray(self._ask(repeated(obs, 1), 1, masks, keys, info))).ndim:
                    return self._one_per_row(answer, 1)[0]
            except _SHAPE_ERRORS:
                pass
            self._least_rows = 2
            self.begin()
        rows = self._least_rows
        masks = None if masks is None else masks.repeat(rows, axis=0)
        return self(repeated(obs, rows), rows, masks, keys.repeat(rows), info)[0]

    def __call__(
        self, obs: Any, rows: int, masks: Array | None, keys: Array, info: Any = None
    ) -> Array:
        """Return an action for each of the batch's rows, not yet checked."""
        if self.single and not self.by_keys:  # only a study asks it so, with a batch of one
            return np.asarray(self.decide(obs[0], info, masks, keys))[None]
        try:
            return self._one_per_row(np.asarray(self._ask(obs, rows, masks, keys, info)), rows)
        except (IndexError, TypeError, ValueError) as error:
            if self.starting and not self.by_keys:
                error.add_note(f"It was given a batch of {rows} observations. {ONE_AT_A_TIME}")
            raise

    @staticmethod
    def _one_per_row(actions: Array, rows: int) -> Array:
        if actions.size != rows and actions.shape[:1] != (rows,):
            raise ValueError(
                f"expected {rows} actions, one per episode, but got shape {actions.shape}. "
                + ONE_AT_A_TIME
            )
        return actions if actions.shape[:1] == (rows,) else actions.reshape(rows)

    def _ask(self, obs: Any, rows: int, masks: Array | None, keys: Array, info: Any) -> Any:
        known: dict[str, Any] = {
            "state": self.state,
            "episode_start": np.full(rows, self.starting),
            "deterministic": self.deterministic,
            "action_masks": masks,
        } | dict.fromkeys(_INFO, {} if info is None else info)
        obs, began = self.normalise.normalize_obs(obs) if self.normalise else obs, time.monotonic()
        with _in_eval_mode(self._held_still) if self._held_still else contextlib.nullcontext():
            if self.by_keys:
                answer = self.agent.act(obs, keys)
            else:
                answer = self.call(obs, **{name: known[name] for name in self.takes})
        self.starting, self.seconds = False, self.seconds + time.monotonic() - began
        if isinstance(answer, tuple) and not (len(answer) == rows > 1 and _all_whole(answer)):
            # After the actions comes a memory, or something like log-probabilities.
            answer, self.state = answer[0], answer[-1] if "state" in self.takes else None
        return _from_tensor(answer)

    def _forward(self, obs: Array, **info: Any) -> Any:
        """Return the actions of a torch module, which may output them, a distribution or scores."""
        torch, module = sys.modules["torch"], self.agent
        line = "lambda obs: f(torch.as_tensor(obs).float()), with f giving the actions"
        if type(module).forward is torch.nn.Module.forward:
            raise ValueError(f"{type(module).__name__} has no forward method: pass {line}")
        given = torch.as_tensor(obs).to(next(module.parameters(), torch.zeros(0)))
        with torch.no_grad():
            is_rllib = hasattr(module, "forward_inference")
            found = self._of_rllib(given) if is_rllib else module(given, **info)
        if isinstance(found, torch.distributions.Distribution):
            return found.mode if self.deterministic else found.sample()
        if isinstance(found, torch.Tensor) and not found.is_floating_point():
            return found
        if not isinstance(found, torch.Tensor) or found.shape[-1] < 2 or not self.deterministic:
            raise ValueError(
                f"how {type(module).__name__}'s output picks is not clear: pass {line}"
            )
        return found.argmax(-1)

    def _of_rllib(self, obs: Any) -> Any:
        """Return the actions of RLlib's RLModule, or a distribution over them.

        Such a module takes and gives dicts. If it is recurrent, its tensors have a time axis.
        """
        torch, module = sys.modules["torch"], self.agent
        obs = obs[None] if self.single else obs
        batch = {"obs": obs}
        if remembers := module.is_stateful():
            if self.starting:
                first = module.get_initial_state()
                self._memory = each_part(torch.as_tensor, repeated(first, len(obs)))
            batch = {"obs": obs[:, None], "state_in": self._memory}
        out = module.forward_inference(batch)
        self._memory = out.get("state_out")
        found = out["actions"] if "actions" in out else out["action_dist_inputs"]
        found = found[:, 0] if remembers else found
        found = found[0] if self.single else found
        return found if "actions" in out else torch.distributions.Categorical(logits=found)


@contextlib.contextmanager
def _in_eval_mode(modules: list[Any]) -> Iterator[None]:
    """Put torch modules in `eval()`, and then leave each of their layers as it was."""
    modes = [(layer, layer.training) for module in modules for layer in module.modules()]
    if not any(training for _, training in modes):
        yield
        return
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for layer, training in modes:  # outermost first, so each layer's own mode comes last
            if layer.training != training:
                layer.train(training)
