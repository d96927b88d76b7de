import rs_gym


def profit(stock, rng):
    return 3 * min(stock, rng.poisson(20)) - stock  # every stock meets the same demands


print(rs_gym.select_best(profit, [18, 20, 22, 24], confidence=0.9, paired=True))
