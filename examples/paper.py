"""From a network of one's own to a paper's tables and figures, in the folder paper/."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

import baselines
import rs_gym


class Mine(baselines.IndexAgent):
    def __init__(self, env: Any, path: str | None = None, **common: Any) -> None:
        super().__init__(env, **common)
        self.network = nn.Sequential(nn.Linear(6, 32), nn.SiLU(), nn.Linear(32, 1), nn.Flatten())
        if path:
            self.network.load_state_dict(torch.load(path))

    def index(self, belief: Any) -> Any:
        return self.network(inputs(belief)).detach().numpy()


def inputs(belief: Any) -> torch.Tensor:  # six numbers for each alternative
    parts = belief.mean, belief.sd, belief.noise, belief.count, belief.cost, belief.left[:, None]
    mean, sd, noise, count, cost, left = torch.broadcast_tensors(*map(torch.tensor, parts))
    unit = sd.amax(1, keepdim=True)
    ratios = (mean - mean.amax(1, keepdim=True)) / unit, sd / unit, noise / unit
    return torch.stack([*ratios, count, cost, left], -1).float().asinh()


def train(envs: list[Any], seed: int) -> nn.Module:  # by imitation of the best policy known
    torch.manual_seed(seed)
    network, lessons = Mine(envs[0]).network, []
    for env in envs:
        data = rs_gym.collect(env, baselines.make("learned", env), 100, seed=10**6 + seed)
        took = data["measured"] >= 0
        beliefs = rs_gym.view(env, data["beliefs"][:, :-1][took])
        lessons.append((inputs(beliefs), torch.tensor(data["measured"][took])))
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for x, chosen in lessons * 300:
        rows = torch.randint(len(x), (128,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x[rows]), chosen[rows]).backward()
        optimizer.step()
    return network


if __name__ == "__main__":
    torch.set_num_threads(1)  # the network is small
    baselines.register("mine", Mine)
    Path("paper").mkdir(exist_ok=True)
    for suite, task in (("standard-v3", "OnlineBandit-v0"), ("frontier-v1", "ProbeSelection-v0")):
        envs = list(rs_gym.suite(suite, task).values())
        for seed in range(3):
            torch.save(train(envs, seed).state_dict(), f"paper/{suite}-{seed}.pt")
        runs = {"imitator": f"mine:path=paper/{suite}-*.pt"}  # three runs of one method
        options: Any = {"suite": suite, "only": [task], "precision": 0.05}
        print(rs_gym.experiments.bench(f"paper/{suite}", agents=runs, **options))
