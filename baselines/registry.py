"""Agents by name."""

import inspect
from collections.abc import Callable
from typing import Any

from baselines.allocation import AOAP, LLS, OCBA, OCBALL, OCBARandom
from baselines.bandit_rules import IDS, UCB, Halving
from baselines.base import Baseline
from baselines.gittins import Gittins
from baselines.heuristics import IE, Boltzmann, EpsilonGreedy, Equal, Greedy, Random
from baselines.information_gradient import AIG, IG
from baselines.knowledge_gradient import KG, LL1, OLKG, Blinkered, Hopeful, KGStar
from baselines.learned import Learned
from baselines.optimal import Optimal
from baselines.plan import Plan
from baselines.rejects import Rejects, RejectsKG
from baselines.thompson import TTTS, Predictive, Thompson
from baselines.whittle import Whittle
from rs_gym import checks
from rs_gym.envs.task import Task
from rs_gym.evaluation.policy import Policy, env_for

Maker = Callable[..., Any]  # (env, **parameters) to an agent
AGENTS: dict[str, Maker] = {}  # ours, and the user's
_SHIPPED: dict[str, Maker] = {}
_RESERVED: set[str] = set()  # the names of rs-gym 0.2. Any later one yields to a user's own.
_PREFIX = "baselines."  # before a later name, it means ours whatever the user has registered


def register(name: str, agent: Maker) -> None:
    """Let `make`, `tune`, `bench` and `Study` take `name` for a class or function of `env`.

    A name of your own can be registered again, as when a notebook's cell is rerun. It stays yours
    if a later release adds an agent of that name, which is then called `baselines.NAME`.
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"an agent's name must be letters, digits and _, not {name!r}")
    if not callable(agent) or (hasattr(agent, "predict") and not isinstance(agent, type)):
        raise ValueError(f"register takes a class or function that makes agents, not {agent!r:.60}")
    if name in _RESERVED:
        raise ValueError(f"{name!r} is one of the baselines: choose another name")
    AGENTS[name] = agent


def _ship(agent: type[Baseline | Learned | Optimal], *, reserved: bool = False) -> None:
    """Add one of our own agents."""
    _RESERVED.update([agent.name] * reserved)
    for name in [agent.name] if reserved else [agent.name, _PREFIX + agent.name]:
        AGENTS[name] = _SHIPPED[name] = agent


def is_shipped(name: str) -> bool:
    """Return whether `name` stands for one of our agents as it came with the package."""
    return name in _SHIPPED and AGENTS[name] is _SHIPPED[name]


def may_be_users(name: str) -> bool:
    """Return whether `name` may have been a user's before we shipped an agent of that name."""
    return _PREFIX + name in _SHIPPED


def ours(name: str) -> str:
    """Return a name for our agent `name` that holds even if the user has taken that one."""
    return _PREFIX + name if may_be_users(name) and not is_shipped(name) else name


def lasting_name(name: str) -> str:
    """Return the name to store for the agent that `name` stands for now."""
    return _PREFIX + name if may_be_users(name) and is_shipped(name) else name


def names() -> list[str]:
    """Return every name that `make` takes."""
    taken = {ours(name) for name in _SHIPPED if may_be_users(name)}
    return [name for name in AGENTS if name in taken or not name.startswith(_PREFIX)]


def parameters_of(agent: Maker) -> dict[str, inspect.Parameter] | None:
    """Return the parameters after `env`, its base classes' too; or None if it takes any."""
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
    """Return the class or function that makes an agent, given that or its name."""
    return agent if callable(agent) else AGENTS[checks.one_of("agent", agent, AGENTS)]


def build(agent: str | Maker, env: Any, parameters: dict[str, Any]) -> Policy:
    """Make an agent for an environment or a task, once its parameters' names are checked."""
    maker, name = maker_of(agent), getattr(agent, "__name__", agent)
    if (known := parameters_of(maker)) is not None:
        for parameter in parameters:
            checks.one_of(f"parameter of {name}:", parameter, known)
    return maker(env_for(maker, env) if isinstance(env, Task) else env, **parameters)


def make(name: str, env: Any, **parameters: Any) -> Policy:
    """Return the agent called `name`, for `env`. Raise NotApplicable if it is not defined there."""
    return build(checks.one_of("agent", name, AGENTS), env, parameters)


for _agent in (
    *(KG, KGStar, OLKG, Gittins, IE, IG, AIG, TTTS, Thompson, Equal, Random, Greedy),
    *(EpsilonGreedy, Boltzmann, OCBA, OCBALL, OCBARandom, LLS, LL1, AOAP, Blinkered),
    *(Hopeful, Whittle, UCB, IDS, Halving, Optimal, Learned),
):
    _ship(_agent, reserved=True)
_ship(Rejects)
_ship(RejectsKG)
_ship(Plan)
_ship(Predictive)
