"""Stable-Baselines3's own saved files. Loading one unpickles it, so it can run code."""

import importlib
import json
import pickle
import zipfile
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from rs_gym.storage import PathLike

# A file does not name its algorithm. The first of these marks that it shows, among its fields and
# its policy's module, gives it away.
_MARKS = {
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "rs_gym.learning.memory_policy": "sb3_contrib.RecurrentPPO",
    "_last_lstm_states": "sb3_contrib.RecurrentPPO",
    "n_quantiles": "sb3_contrib.QRDQN",
    "cg_max_steps": "sb3_contrib.TRPO",
    "n_delta": "sb3_contrib.ARS",
    "exploration_rate": "stable_baselines3.DQN",
    "clip_range": "stable_baselines3.PPO",
    "gae_lambda": "stable_baselines3.A2C",
}


def load_model(path: PathLike) -> BaseAlgorithm:
    """Return the model that `model.save` wrote, in Stable-Baselines3 or sb3-contrib.

    Raises ValueError if the file cannot be read as one, or needs a module that is not installed.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        shown = {*fields, fields["policy_class"].get("__module__")}
        package, name = next(_MARKS[mark] for mark in _MARKS if mark in shown).split(".")
        return getattr(importlib.import_module(package), name).load(str(path), device="cpu")
    except ModuleNotFoundError as error:
        raise ValueError(f"{path} needs the module {error.name}, which is not installed") from None
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"{path} is damaged, or is no Stable-Baselines3 model: {error}") from None


def load_statistics(path: PathLike) -> VecNormalize:
    """Return what `VecNormalize.save` wrote, ready to normalise observations.

    Raises ValueError if the file holds anything else.
    """
    data = Path(path).read_bytes()
    try:
        found = pickle.loads(data)
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not from VecNormalize.save: {error}") from None
    if not isinstance(found, VecNormalize):
        raise ValueError(f"{path} is not from VecNormalize.save")
    return found
