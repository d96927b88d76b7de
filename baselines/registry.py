"""Agents by name."""

import inspect
from typing import Any

from baselines.allocation import AOAP, LLS, OCBA, OCBALL, OCBARandom
from baselines.base import Baseline
from baselines.gittins import Gittins
from baselines.heuristics import IE, Boltzmann, EpsilonGreedy, Equal, Greedy, Random
from baselines.information_gradient import AIG, IG
from baselines.knowledge_gradient import KG, LL1, OLKG, Blinkered, KGStar
from baselines.learned import Learned
from baselines.optimal import Optimal
from baselines.thompson import TTTS, Thompson
from rs_gym import checks
from rs_gym.evaluation.policy import Policy

_CLASSES: tuple[type[Baseline | Optimal | Learned], ...] = (
    *(KG, KGStar, OLKG, Gittins, IE, IG, AIG, TTTS, Thompson, Equal, Random, Greedy),
    *(EpsilonGreedy, Boltzmann, OCBA, OCBALL, OCBARandom, LLS, LL1, AOAP, Blinkered),
    *(Optimal, Learned),
)
AGENTS = {agent.name: agent for agent in _CLASSES}


def names() -> list[str]:
    """Every name that `make` takes."""
    return list(AGENTS)


def make(name: str, env: Any, **parameters: Any) -> Policy:
    """The agent called `name`, for `env`. Raises ValueError if it does not apply there."""
    agent = AGENTS[checks.one_of("agent", name, AGENTS)]
    classes = (agent, Baseline) if issubclass(agent, Baseline) else (agent,)
    signatures = [inspect.signature(owner).parameters.values() for owner in classes]
    known = [p.name for signature in signatures for p in signature if p.kind == p.KEYWORD_ONLY]
    for parameter in parameters:
        checks.one_of(f"parameter of {name}:", parameter, known)
    return agent(env, **parameters)
