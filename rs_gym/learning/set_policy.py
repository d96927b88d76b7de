"""The set network as a Stable-Baselines3 actor-critic policy."""

import inspect
import traceback
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from rs_gym import old_pickles  # noqa: F401 (a zip names this module before its task)
from rs_gym.envs.observers import Observer
from rs_gym.envs.task import task_of
from rs_gym.learning import features as columns
from rs_gym.learning.network import Weights, initial_weights
from rs_gym.learning.torch_network import forward
from rs_gym.numerics.jit import Array

_SHARPNESS = 4.0  # logits move this much faster than weights, so that a short run gets decisive
_MOST_REMEMBERED = 2**18  # observations, which is some ten rollouts
_NEEDS_BELIEF = (
    'SetPolicy needs observation="belief" as the environment gives it, and scales its own inputs: '
    "use no wrapper on observations, and VecNormalize only with norm_obs=False"
)


class SetPolicy(ActorCriticPolicy):
    """This policy treats all alternatives alike. Use it as `PPO(SetPolicy, env)`.

    Args:
        env: the environment, read for its public settings; by default the model's.
        hidden: units per layer.
        indices: whether the inputs include analytic indices such as the KG* factor.
        imitate: whether to start from an analytic index such as KG*, not from no preference. A
            number between 0 and 1 follows the index more loosely, and so explores more.
        reward_unit: what the rewards that the critic is trained on have been divided by.
    """

    def __init__(
        self,
        *args: Any,
        env: Any = None,
        hidden: int = 32,
        indices: bool = True,
        imitate: float = False,
        reward_unit: float = 1.0,
        **kwargs: Any,
    ) -> None:
        model = _model_being_built()
        self.task = task_of(getattr(model, "env", None) if env is None else env)
        if model is not None:
            # `model.save` pickles these, and an environment in other processes cannot be.
            model.policy_kwargs = model.policy_kwargs | {"env": self.task}
        space = args[0] if args else kwargs["observation_space"]
        normaliser = model and model.get_vec_normalize_env()
        if (normaliser and normaliser.norm_obs) or space.shape != (self.task.width,):
            raise ValueError(_NEEDS_BELIEF)
        self.hidden, self.reward_unit = hidden, reward_unit
        self.indices, self.imitate = indices, imitate
        self._headrooms: dict[int, float] = {}  # by the hash of an observation
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {
            name: getattr(self, name) for name in ("hidden", "indices", "imitate", "reward_unit")
        }
        return super()._get_constructor_parameters() | own | {"env": self.task}

    def _build(self, lr_schedule: Any) -> None:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        start = initial_weights(self.task, self.hidden, rng, self.imitate)
        self.actor = nn.ParameterDict({name: torch.as_tensor(w) for name, w in start.items()})
        width = 2 * self.hidden + columns.N_INPUTS
        self.critic = nn.Sequential(nn.Linear(width, 64), nn.Tanh(), nn.Linear(64, 2))
        options: Any = {"lr": lr_schedule(1)} | self.optimizer_kwargs
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def weights(self) -> Weights:
        """Return a copy of the actor's weights, as `Network` takes them."""
        return {name: w.detach().cpu().numpy().copy() for name, w in self.actor.items()}

    def _logits(self, obs: Any) -> tuple[Tensor, Tensor]:
        """Return the logits, and the pooled summary that the critic reads."""
        found = columns.features(self.task, self.task.problem.narrowed(_as_array(obs)))
        if not self.indices:
            found[columns.KG_STAR_SHARE :] = 0.0
            found[columns.WEIGHT], found[columns.STOP_PRIOR] = 1 / self.task.m, 0.0
            found[columns.PRIOR], found[columns.GAIN] = 0.0, 1.0
        x = torch.as_tensor(found, device=self.device)
        logits, pooled = forward(x, self.actor, self.task.can_stop)
        return _SHARPNESS * logits.T, pooled.T

    def _headroom(self, rows: Array) -> list[float]:
        """Return the task's headroom for each row, from a cache.

        Every epoch asks again, and some beliefs take long to answer.
        """
        if len(self._headrooms) > _MOST_REMEMBERED:
            self._headrooms.clear()
        keys = [hash(row.tobytes()) for row in rows]
        if new := {key: k for k, key in enumerate(keys) if key not in self._headrooms}:
            found = self.task.headroom(rows[list(new.values())])
            self._headrooms.update(zip(new, found.tolist(), strict=True))
        return [self._headrooms[key] for key in keys]

    def _value(self, obs: Any, pooled: Tensor) -> Tensor:
        """Return the critic's values: a share of the expected opportunity cost plus a correction.

        With raw rewards, the potential that the last step pays is added.
        """
        rows = self.task.problem.narrowed(_as_array(obs))
        known = np.zeros((len(rows), 2))
        known[:, 0] = self._headroom(rows)
        if self.task.reward == "raw":
            known[:, 1] = self.task.potential(rows)
        headroom, potential = torch.as_tensor(known / self.reward_unit).to(pooled).T
        share, rest = self.critic(pooled).T
        return (potential + headroom * share + 0.1 * rest)[:, None]

    def _distribution(self, logits: Tensor) -> Any:
        return self.action_dist.proba_distribution(action_logits=logits)

    def get_distribution(self, obs: Any) -> Any:
        return self._distribution(self._logits(obs)[0])

    def predict_values(self, obs: Any) -> Tensor:
        return self._value(obs, self._logits(obs)[1])

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        if not Observer(self.task.problem).could_show(_as_array(obs)):
            raise ValueError(_NEEDS_BELIEF)
        logits, pooled = self._logits(obs)
        distribution = self._distribution(logits)
        actions = distribution.get_actions(deterministic=deterministic)
        return actions, self._value(obs, pooled), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, pooled = self._logits(obs)
        distribution = self._distribution(logits)
        return self._value(obs, pooled), distribution.log_prob(actions), distribution.entropy()


def _model_being_built() -> BaseAlgorithm | None:
    """Return the model that is building this policy, or None.

    Stable-Baselines3 does not tell a policy its model, so it is looked for among the callers.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "_setup_model" else None
        if isinstance(caller, BaseAlgorithm):
            return caller
    return None


def _as_array(obs: Tensor) -> Any:
    return np.ascontiguousarray(obs.cpu().numpy(), np.float64)
