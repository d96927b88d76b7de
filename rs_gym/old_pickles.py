"""Only for opening what earlier releases stored: nothing new may use what is named here.

A Stable-Baselines3 zip with a `SetPolicy` pickles its task, and so names the class of each of that
task's parts. `Task.__setstate__` makes the task anew from its settings and drops those parts, so a
name that has gone needs only a stand-in. Importing this module puts those in place.
"""

import importlib
import sys
import types
from typing import Any

# By module under rs_gym, the classes that it no longer has. Add any that a change moves.
_GONE_FROM_MODULES = {
    "beliefs.beta": "PooledBeta",
    "beliefs.state": "Layout",
    "envs.sources": "Table",
    "information.factored": "SmoothValues",
    "information.normal_gamma": "PooledValues",
    "information.other_choices": "ByThresholds",
}
_GONE_WITH_MODULES = {
    "beliefs.blocks.paired": "Paired",
    "beliefs.pooled": "Pooled",
    "beliefs.smooth.belief": "Smooth",
    "beliefs.smooth.columns": "Column",
    "beliefs.smooth.positions": "Positions",
    "information.linear": "LinearValues",
}


class _Dropped:
    def __new__(cls, *fields: Any) -> "_Dropped":
        return super().__new__(cls)


for _module in _GONE_WITH_MODULES:
    sys.modules[f"rs_gym.{_module}"] = types.ModuleType(f"rs_gym.{_module}")
for _module, _name in (_GONE_FROM_MODULES | _GONE_WITH_MODULES).items():
    setattr(importlib.import_module(f"rs_gym.{_module}"), _name, _Dropped)
