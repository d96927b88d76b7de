"""Agents by name. Ours are loaded on first use, and a name that a user registers comes first."""

import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

from rs_gym import checks
from rs_gym.evaluation.policy import Policy, env_for
from rs_gym.evaluation.users_code import OUR_PREFIX

Maker = Callable[..., Any]  # (env, **parameters) to an agent
OURS = {  # each one's module and class
    "kg": "knowledge_gradient:KG",
    "kg_star": "knowledge_gradient:KGStar",
    "olkg": "knowledge_gradient:OLKG",
    "gittins": "gittins:Gittins",
    "ie": "heuristics:IE",
    "ig": "information_gradient:IG",
    "aig": "information_gradient:AIG",
    "ttts": "thompson:TTTS",
    "thompson": "thompson:Thompson",
    "equal": "heuristics:Equal",
    "random": "heuristics:Random",
    "greedy": "heuristics:Greedy",
    "epsilon_greedy": "heuristics:EpsilonGreedy",
    "boltzmann": "heuristics:Boltzmann",
    "ocba": "allocation:OCBA",
    "ocba_ll": "allocation:OCBALL",
    "ocba_random": "allocation:OCBARandom",
    "lls": "allocation:LLS",
    "ll1": "knowledge_gradient:LL1",
    "aoap": "allocation:AOAP",
    "blinkered": "knowledge_gradient:Blinkered",
    "hopeful": "knowledge_gradient:Hopeful",
    "whittle": "whittle:Whittle",
    "ucb": "bandit_rules:UCB",
    "ids": "bandit_rules:IDS",
    "halving": "bandit_rules:Halving",
    "optimal": "optimal:Optimal",
    "learned": "learned:Learned",
    "rejects": "rejects:Rejects",
    "rejects_kg": "rejects:RejectsKG",
    "plan": "plan:Plan",
    "predictive": "thompson:Predictive",
    "spread": "spread:Spread",
    "track_and_stop": "track_and_stop:TrackAndStop",
}
USERS: dict[str, Maker] = {}


def register(name: str, agent: Maker) -> None:
    """Let `make`, `tune`, `bench` and `Study` take `name` for a class or function of `env`.

    A name can be registered again, as when a notebook's cell is rerun. If one of the baselines has
    it too, yours wins, and that one is then called `baselines.NAME`.
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"an agent's name must be letters, digits and _, not {name!r}")
    if not callable(agent) or (hasattr(agent, "predict") and not isinstance(agent, type)):
        raise ValueError(f"register takes a class or function that makes agents, not {agent!r:.60}")
    USERS[name] = agent


def is_ours(name: str) -> bool:
    """Return whether `name` stands for an agent that came with the package."""
    return name not in USERS and name.removeprefix(OUR_PREFIX) in OURS


def is_known(name: str) -> bool:
    """Return whether `name` stands for any agent."""
    return name in USERS or is_ours(name)


def ours(name: str) -> str:
    """Return a name for our agent `name` that holds even if the user has taken that one."""
    return OUR_PREFIX + name if name in USERS and name in OURS else name


def names() -> list[str]:
    """Return every name that `make` takes."""
    return [*map(ours, OURS), *USERS]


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
    if callable(agent):
        return agent
    if not (isinstance(agent, str) and is_known(agent)):
        raise checks.unknown("agent", agent, names())
    if agent in USERS:
        return USERS[agent]
    found: Maker = pkgutil.resolve_name("baselines." + OURS[agent.removeprefix(OUR_PREFIX)])
    return found


def build(agent: str | Maker, env: Any, parameters: dict[str, Any]) -> Policy:
    """Make an agent for an environment or a task, once its parameters' names are checked."""
    maker, name = maker_of(agent), getattr(agent, "__name__", agent)
    if (known := parameters_of(maker)) is not None:
        for parameter in parameters:
            checks.one_of(f"parameter of {name}:", parameter, known)
    return maker(env_for(maker, env), **parameters)


def make(name: str, env: Any, **parameters: Any) -> Policy:
    """Return the agent called `name`, for `env`. Raise NotApplicable if it is not defined there."""
    return build(str(name), env, parameters)
