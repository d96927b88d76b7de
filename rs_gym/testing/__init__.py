"""Checks for a belief or a task of your own. They are the ones that ours must pass."""

from rs_gym.testing.checks import check_belief, check_task

__all__ = ["check_belief", "check_task"]
