"""Beliefs by name, each with its values of information."""

from typing import Any

from rs_gym.information.base import Values
from rs_gym.information.beta import BetaValues
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.information.factored import LinearValues, SmoothValues
from rs_gym.information.normal import NormalValues
from rs_gym.information.normal_gamma import NormalGammaValues, PooledValues

BELIEFS: dict[str, type[Values[Any]]] = {}
LATER: tuple[Any, ...] = (SmoothValues,)  # than rs-gym 0.2


def register_belief(values: type[Values[Any]]) -> None:
    """Register a subclass of `Values`, so that every task accepts its belief as `belief=name`.

    The name is that of `values.belief_type`. It takes the place of a belief of ours that came after
    rs-gym 0.2, so that a program which had that name first keeps working.

    Raises:
        ValueError: if another class is already registered under that name.
    """
    if BELIEFS.get(name := values.belief_type.name, values) not in (values, *LATER):
        raise ValueError(f"there is already a belief called {name!r}")
    BELIEFS[name] = values


register_belief(NormalValues)
register_belief(CorrelatedValues)
register_belief(NormalGammaValues)
register_belief(BetaValues)
register_belief(PooledValues)
register_belief(LinearValues)
register_belief(SmoothValues)
