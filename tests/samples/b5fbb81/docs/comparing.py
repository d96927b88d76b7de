import gymnasium as gym
import baselines, rs_gym

env = gym.make("RankingSelection-v0")
agents = {
    "kg": baselines.make("kg", env),
    "mine": lambda obs: (obs[:, :10] + 2 * obs[:, 10:20]).argmax(axis=1),
}
results = rs_gym.evaluate(env, agents, episodes=20_000, seed=0)
print(results)

results["kg"]["loss"]  # per episode; also expected_loss, opportunity_cost, correct, samples, return
gap = results.difference("mine", "kg", results.metric)  # one comparison, planned in advance
print(gap.mean, gap.low, gap.high, gap.significant)
results.summary()  # the table, as dicts; results.best names the lowest loss
results.save("results.npz")
frame = rs_gym.Results.load("results.npz").to_dataframe()

print(rs_gym.evaluate(env, agents, precision=0.01))

env = gym.make("CostStopping-v0")
found = rs_gym.tune("kg_star", env, episodes=2000, stop="kg_star")  # what you give stays fixed
agent = baselines.make("kg_star", env, **found)
