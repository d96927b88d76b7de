"""Beliefs by name, each with its values of information."""

from typing import Any

from rs_gym.information.base import Values
from rs_gym.information.beta import BetaValues
from rs_gym.information.correlated import CorrelatedValues
from rs_gym.information.linear import LinearValues
from rs_gym.information.normal import NormalValues
from rs_gym.information.normal_gamma import NormalGammaValues, PooledValues

BELIEFS: dict[str, type[Values[Any]]] = {}


def register_belief(values: type[Values[Any]]) -> None:
    """Register a subclass of `Values`, so that every task accepts its belief as `belief=name`.

    The name is that of `values.belief_type`.

    Raises:
        ValueError: if another class is already registered under that name.
    """
    if BELIEFS.setdefault(name := values.belief_type.name, values) is not values:
        raise ValueError(f"there is already a belief called {name!r}")


register_belief(NormalValues)
register_belief(CorrelatedValues)
register_belief(NormalGammaValues)
register_belief(BetaValues)
register_belief(PooledValues)
register_belief(LinearValues)
