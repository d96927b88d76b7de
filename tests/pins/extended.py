"""Print what the belief and the task from a489d3a's CONTRIBUTING.md do. Run it in a new process."""

import json

from tests.pins.record import decisions, trajectory
from tests.samples.a489d3a import extensions

RATE = {"belief": extensions.Rate.name, "prior_rate": [1, 1.3, 1.9]}
PAID = extensions.PaidSelection.id

if __name__ == "__main__":
    found = [trajectory(env_id, RATE) for env_id in ("OnlineBandit-v0", PAID)]
    found += [decisions(name, PAID, RATE, {}) for name in ("kg", "ie", "thompson")]
    print(json.dumps(found))
