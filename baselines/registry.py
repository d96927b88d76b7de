"""Agents by name."""

import inspect
from collections.abc import Callable
from typing import Any

from baselines.allocation import AOAP, LLS, OCBA, OCBALL, OCBARandom
from baselines.bandit_rules import IDS, UCB, Halving
from baselines.gittins import Gittins
from baselines.heuristics import IE, Boltzmann, EpsilonGreedy, Equal, Greedy, Random
from baselines.information_gradient import AIG, IG
from baselines.knowledge_gradient import KG, LL1, OLKG, Blinkered, Hopeful, KGStar
from baselines.learned import Learned
from baselines.optimal import Optimal
from baselines.thompson import TTTS, Thompson
from baselines.whittle import Whittle
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy, env_for
from rs_gym.evaluation.users_code import is_ours

Maker = Callable[..., Any]  # (env, **parameters) to an agent
AGENTS: dict[str, Maker] = {}


def register(name: str, agent: Maker) -> None:
    """Let `make`, `tune`, `bench` and `Study` take `name` for a class or function of `env`.

    A name of your own can be registered again, as when a notebook's cell is rerun.
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"an agent's name must be letters, digits and _, not {name!r}")
    if not callable(agent) or (hasattr(agent, "predict") and not isinstance(agent, type)):
        raise ValueError(f"register takes a class or function that makes agents, not {agent!r:.60}")
    if name in AGENTS and is_ours(AGENTS[name]):
        raise ValueError(f"{name!r} is one of the baselines: choose another name")
    AGENTS[name] = agent


def names() -> list[str]:
    """Every name that `make` takes."""
    return list(AGENTS)


def parameters_of(agent: Maker) -> dict[str, inspect.Parameter] | None:
    """Those that it takes after `env`, its base classes' too; None if it takes any."""
    found: dict[str, inspect.Parameter] = {}
    for owner in agent.__mro__[:-1] if isinstance(agent, type) else [agent]:
        if isinstance(owner, type) and "__init__" not in vars(owner):
            continue
        own = list(inspect.signature(owner).parameters.values())[1:]
        found = {p.name: p for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)} | found
        if not any(p.kind == p.VAR_KEYWORD for p in own):
            return found
    return None


def maker_of(agent: str | Maker) -> Maker:
    return agent if callable(agent) else AGENTS[checks.one_of("agent", agent, AGENTS)]


def build(agent: str | Maker, env: Any, parameters: dict[str, Any]) -> Policy:
    maker, name = maker_of(agent), getattr(agent, "__name__", agent)
    if (known := parameters_of(maker)) is not None:
        for parameter in parameters:
            checks.one_of(f"parameter of {name}:", parameter, known)
    return maker(env_for(maker, env) if isinstance(env, Task) else env, **parameters)


def make(name: str, env: Any, **parameters: Any) -> Policy:
    """The agent called `name`, for `env`. Raises NotApplicable if it is not defined there."""
    return build(checks.one_of("agent", name, AGENTS), env, parameters)


for _agent in (
    *(KG, KGStar, OLKG, Gittins, IE, IG, AIG, TTTS, Thompson, Equal, Random, Greedy),
    *(EpsilonGreedy, Boltzmann, OCBA, OCBALL, OCBARandom, LLS, LL1, AOAP, Blinkered),
    *(Hopeful, Whittle, UCB, IDS, Halving, Optimal, Learned),
):
    register(_agent.name, _agent)
