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


def is_module(thing: Any) -> bool:
    """Return whether `thing` is a torch module, without loading torch to see."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


def _acts_by_keys(agent: object) -> bool:
    """Return whether the agent keeps the `Policy` contract; a subclass's own `predict` may not."""
    return isinstance(agent, Policy) and getattr(agent.predict, "__func__", None) is Policy.predict


class Caller:
    """One way to ask a user's agent for actions, which keeps its memory within an episode.

    The agent is an object with `predict`, a torch module or a function.

    Attributes:
        takes: which of the usual further arguments it is given.
        is_model: whether it is a model or a policy of Stable-Baselines3's, with their `predict`.
        held_still: the torch modules that are in `eval()` while it decides.
        least_rows: how many copies of one observation it needs; 0 until that is known.
        seconds: the time that it has taken to decide.
    """

    def __init__(self, how: Entrant) -> None:
        self.agent, self.normalise = how.agent, how.normalise
        self.single, self.deterministic = how.takes == "one", how.deterministic is not False
        self.call: Callable[..., Any] = getattr(self.agent, "predict", self.agent)
        if isinstance(self.agent, type) or not callable(self.call):
            hint = "baselines.make(name, env) gives one"
            if hasattr(self.agent, "get_module"):
                hint = "of an RLlib algorithm, pass algorithm.get_module()"
            raise ValueError(
                "an agent needs a predict method, or must be a function of observations, "
                f"but got {self.agent!r:.60}; {hint}"
            )
        signature = _signature(self.agent.forward if is_module(self.call) else self.call)
        parameters = list(signature.parameters.values())
        # The first parameter is the observation, even if it is called `state`.
        self.takes = {*_USUAL, *_INFO, "action_masks"} & {p.name for p in parameters[1:]}
        if is_module(self.call):
            self.call, self.takes = self._forward, self.takes & _INFO
        elif self.call is self.agent:  # a function keeps its own default, unless asked to sample
            self.takes -= {"deterministic"} if self.deterministic else set()
        elif any(p.kind == p.VAR_KEYWORD for p in parameters):
            self.takes |= _USUAL - {parameters[0].name}
        self.takes_info = bool(self.takes & _INFO)
        # What wrappers show must pass the checks in `predict`.
        self.by_keys = how.env is None and _acts_by_keys(self.agent)
        owner = str(getattr(self.call, "__module__", "")).partition(".")[0]
        is_function = self.call is self.agent  # such as another method of a model
        self.is_model = owner in ("stable_baselines3", "sb3_contrib") and not is_function
        self.held_still = [self.agent] if is_module(self.agent) else []
        self.state: Any = None
        self.starting, self.seconds = True, 0.0
        self.least_rows = self._latest_rows = 0

    def begin(self) -> None:
        """Tell the agent that new episodes start in every row."""
        self.state, self.starting = None, True
        reset = getattr(self.agent, "reset", None)
        if callable(reset) and _needs_no_arguments(reset):
            reset()

    def decide(self, obs: Any, masks: Array | None, keys: Array, info: Any) -> Any:
        """Return the action for one observation, not yet checked. `masks` and `keys` have a row."""
        if self.single and not self.by_keys:
            answer = self._ask(obs, 1, masks, keys, info)
            return answer if isinstance(answer, str | dict) else np.asarray(answer)[()]
        if not self.least_rows:
            self.least_rows = 1
            with contextlib.suppress(*_SHAPE_ERRORS):
                answer = np.asarray(self._ask(repeated(obs, 1), 1, masks, keys, info))
                if answer.ndim:
                    return self._one_per_row(answer, 1)[0]
            self.least_rows = 2  # code that squeezes its arrays fails on a batch of one
            self.begin()
        if self.starting and self._latest_rows > self.least_rows:
            with contextlib.suppress(*_SHAPE_ERRORS):
                return self._on_copies(obs, masks, keys, info)
            self.least_rows = self._latest_rows  # its memory has kept the shape of that batch
            self.begin()
        return self._on_copies(obs, masks, keys, info)

    def _on_copies(self, obs: Any, masks: Array | None, keys: Array, info: Any) -> Any:
        rows = self.least_rows
        masks = None if masks is None else masks.repeat(rows, axis=0)
        return self(repeated(obs, rows), masks, keys.repeat(rows), info)[0]

    def __call__(self, obs: Any, masks: Array | None, keys: Array, info: Any = None) -> Array:
        """Return an action for each row of a batch, not yet checked. Each row has its key."""
        rows = len(keys)
        if self.single and not self.by_keys:  # only a study asks it so, with a batch of one
            return np.asarray(self.decide(obs[0], masks, keys, info))[None]
        try:
            actions = self._one_per_row(np.asarray(self._ask(obs, rows, masks, keys, info)), rows)
        except (IndexError, TypeError, ValueError) as error:
            if self.starting and not self.by_keys:
                error.add_note(f"It was given a batch of {rows} observations. {ONE_AT_A_TIME}")
            raise
        self._latest_rows = rows
        return actions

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
        if self.normalise:
            obs = self.normalise.normalize_obs(obs)
        began = time.monotonic()
        with _in_eval_mode(self.held_still) if self.held_still else contextlib.nullcontext():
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
        if found.isnan().any():
            raise ValueError(f"{type(module).__name__} gave a score of NaN")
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
