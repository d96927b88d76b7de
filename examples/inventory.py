"""Choose an (s, S) ordering policy for a shop, by simulation: `python examples/inventory.py`.

Each evening the shop orders up to S if its stock, with what is on order, is down to s.
"""

import numpy as np

import rs_gym

DAYS = 60
DAILY_DEMAND = 10
DELIVERY_DAYS = 2
ORDER_COST, HOLDING_COST, LOST_SALE_COST = 40.0, 0.5, 6.0
POLICIES = [(s, s + extra) for s in (10, 15, 20, 25, 30) for extra in (20, 35, 50, 65)]


def daily_cost(policy: tuple[int, int], rng: np.random.Generator) -> float:
    """The mean cost per day over one simulated season."""
    reorder_at, order_up_to = policy
    stock, cost = order_up_to, 0.0
    deliveries = [0] * DELIVERY_DAYS
    for demand in rng.negative_binomial(4, 4 / (4 + DAILY_DEMAND), DAYS).tolist():
        stock += deliveries.pop(0)
        cost += LOST_SALE_COST * max(demand - stock, 0)
        stock = max(stock - demand, 0)
        position = stock + sum(deliveries)
        deliveries.append(order_up_to - position if position <= reorder_at else 0)
        cost += HOLDING_COST * stock + ORDER_COST * (position <= reorder_at)
    return cost / DAYS


def reward(index: int, rng: np.random.Generator) -> float:
    """The same for an environment, which numbers its alternatives and maximises."""
    return -daily_cost(POLICIES[index], rng)


if __name__ == "__main__":
    print(rs_gym.select_best(daily_cost, POLICIES, budget=400, maximize=False))
