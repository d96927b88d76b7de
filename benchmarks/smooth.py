"""The smooth belief beside its rivals, on the simulators of `benchmarks.settings`."""

import warnings
from typing import Any

import numpy as np

from benchmarks.settings import PROBLEMS

BUDGET = 100


def _optuna_study(columns: Any, sampler: str, seed: int) -> tuple[Any, Any]:
    """Return a study of Optuna's, and the grid as its distributions: places, or categories."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    kinds = optuna.distributions
    space = {
        str(k): kinds.CategoricalDistribution(range(len(column)))
        if isinstance(column[0], str)
        else kinds.IntDistribution(0, len(column) - 1)
        for k, column in enumerate(columns)
    }
    made = getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed)
    return optuna.create_study(direction="maximize", sampler=made), space


def optuna_history(name: str, sampler: str, seed: int) -> list[tuple[Any, float]]:
    """Return the settings that one of Optuna's samplers tries, each with its result."""
    problem, rng, history = PROBLEMS[name], np.random.default_rng(seed), []
    study, space = _optuna_study(problem.columns, sampler, seed)
    for _ in range(BUDGET):
        trial = study.ask(space)
        setting = tuple(column[trial.params[str(k)]] for k, column in enumerate(problem.columns))
        history.append((setting, problem.simulate(setting, rng)))
        study.tell(trial, history[-1][1])
    return history
