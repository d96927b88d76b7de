"""Print what the belief and the task of a released CONTRIBUTING.md do. Run it in a new process."""

import json

from tests.pins.record import decisions, trajectory
from tests.samples.b5fbb81.docs import CONTRIBUTING as extensions

RATE = {"belief": extensions.Rate.name, "prior_rate": [1, 1.3, 1.9]}
PAID = extensions.PaidSelection.id

if __name__ == "__main__":
    found = [trajectory(env_id, RATE) for env_id in ("OnlineBandit-v0", PAID)]
    found += [decisions(name, PAID, RATE, {}) for name in ("kg", "ie", "thompson")]
    print(json.dumps(found))
