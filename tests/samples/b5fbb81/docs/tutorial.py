import gymnasium as gym
import matplotlib.pyplot as plt
import baselines, rs_gym

env = gym.make("RankingSelection-v0", n_alternatives=5, budget=20, render_mode="rgb_array")
obs, info = env.reset(seed=5)
for step in range(20):
    obs, reward, terminated, truncated, info = env.step(step % 5)
print(info["truth"].round(2), info["loss"])
plt.imsave("in-turn.png", env.render())

kg = baselines.make("kg", env)
obs, info = env.reset(seed=5)
for step in range(20):
    action, _ = kg.predict(obs)
    obs, reward, terminated, truncated, info = env.step(action)
plt.imsave("kg.png", env.render())

belief = rs_gym.view(env, obs)  # the observation's parts, by name
print(belief.mean.round(2), belief.sd.round(2), belief.count)

class Optimist(baselines.IndexAgent):
    grid = {"c": [0.5, 1, 1.5, 2, 3, 4, 6]}

    def __init__(self, env, c=0.5, **common):
        super().__init__(env, **common)
        self.c = c

    def index(self, belief):
        return belief.mean + self.c * belief.sd

agents = {c: Optimist(env, c=c) for c in Optimist.grid["c"]}
sweep = rs_gym.evaluate(env, {**agents, "kg": kg}, episodes=20_000, seed=1)

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
gaps = [sweep.difference(str(c), "kg", sweep.metric) for c in agents]
axes.errorbar(list(agents), [g.mean for g in gaps], [g.half_width for g in gaps], fmt="o-")
axes.axhline(0, color="gray")
axes.set(xlabel="c", ylabel="loss above KG's, with 95% intervals")
figure.savefig("sweep.png")

mine = Optimist(env, **rs_gym.tune(Optimist, env))
ttts = baselines.make("ttts", env, **rs_gym.tune("ttts", env))

agents = {"mine": mine, "kg": kg, "ttts": ttts, "equal": baselines.make("equal", env)}
print(rs_gym.evaluate(env, agents, precision=0.01))
