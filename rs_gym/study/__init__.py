"""The same beliefs and agents on a user's own simulator or table of results."""

from rs_gym.envs.sources import SimulationError
from rs_gym.study.study import Study, select_best
from rs_gym.tables.table import read_table

__all__ = ["SimulationError", "Study", "read_table", "select_best"]
