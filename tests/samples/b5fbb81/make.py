"""How these samples were made: `python -m tests.samples.b5fbb81.make`, once, in the release."""

import json
import re
import shutil
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import baselines
import rs_gym
from rs_gym.experiments import bench, reproduce
from rs_gym.learning import SetPolicy, make_vec_env, train
from tests.helpers import BANDIT, ENTROPY, PATH, ROOT, SELECTION, STOPPING, visited

HERE = Path(__file__).parent
FEW = {"n_alternatives": 3, "budget": 8}
COSTLY = FEW | {"cost": 0.01}
BLOCKS = [[1.0, 2.5, 2.0, 0.3, 1.1], [2.2, 1.9, 0.7, 0.9, 1.4], [0.1, 3.3, 1.2, 0.8, 0.2]]
TRAINED = {  # by the guide that training picks
    "fading": (BANDIT, FEW | {"persistence": 0.95}),
    "reach": (STOPPING, COSTLY),
    "timed_reach": (STOPPING, COSTLY | {"delay": 1}),
    "blocks": (SELECTION, {"data": BLOCKS, "paired": True, "budget": 11}),
    "hopeful": (PATH, {"edges": [[0, 1], [1, 2], [0, 2]], "budget": 8}),
    "covariance": (SELECTION, {"prior_cov": [[1, 0.5, 0], [0.5, 2, 0.3], [0, 0.3, 1]], "budget": 8}),
    "plan": (SELECTION, FEW | {"round_size": 4}),
    "kg_star": (SELECTION, FEW),
    "timing": (SELECTION, FEW | {"belief": "beta"}),
    "none": (ENTROPY, FEW),
}
EARLIER = {  # the guides that only the release before picked, each with a policy that it shipped
    "gittins": ("arms", BANDIT, FEW),
    "whittle": ("cheap-samples", STOPPING, COSTLY),
    "firm_whittle": ("dear-samples", STOPPING, COSTLY),
    "moments": ("yes-no", SELECTION, FEW | {"belief": "beta"}),
    "counts": ("no-prior", SELECTION, {"data": BLOCKS, "belief": "pooled", "budget": 11}),
}


def policy(name, env_id, settings):
    env, obs = visited(env_id, episodes=4, steps=3, **settings)
    agent = baselines.make("learned", env, path=HERE / "policies" / name, warn=False)
    assert agent.description.get("guide", "none") == name.replace("ppo", "none")
    logits = agent.logits(obs).tolist()
    return {"env": env_id, "settings": settings, "obs": obs.tolist(), "logits": logits}


def policies():
    found = {}
    for name, (env_id, settings) in TRAINED.items():
        env = gym.make(env_id, **settings)
        train(env, HERE / "policies" / name, steps=4_000_000, method="evolution")
        found[name] = policy(name, env_id, settings)
    for name, (shipped, env_id, settings) in EARLIER.items():
        shutil.copytree(ROOT / "baselines" / "policies" / shipped, HERE / "policies" / name)
        found[name] = policy(name, env_id, settings)
    train(gym.make(STOPPING, **COSTLY), HERE / "policies" / "ppo", steps=1)
    return found | {"ppo": policy("ppo", STOPPING, COSTLY)}


def studies():
    def failing(x, rng):
        return np.nan if x == "d" else rng.normal("abc".index(x))

    def opened(name, alternatives, **options):
        return rs_gym.Study(alternatives, path=HERE / "studies" / f"{name}.json", **options)

    small = opened("small", list("abcd"), budget=20, groups=list("xxyy"), paired=True)
    small.run(failing, on_error="skip")
    small.extend(30)
    cells = opened("blocks", list("abc"), blocks=[f"q{k}" for k in range(9)], budget=20)
    cells.tell("b", [1, 0], block=["q7", "q2"])
    for x, block in cells.ask(8, with_block=True):
        cells.tell(x, int(x + block > "b"), block=block)
    smooth = opened("smooth", [1, 2, 4, 8, 16, 32], belief="smooth", budget=12, maximize=False)
    smooth.run(lambda x, rng: rng.normal(abs(x - 8)))
    smooth.extend(15)
    large = opened("changes", list("abcd"), budget=600, agent="plan", agent_options={"ahead": 0.5})
    for k, x in enumerate("abcd"):
        large.tell(x, np.random.default_rng(k).normal(k / 10, 1, 130).round(3))
    for x in large.ask(3):
        large.tell(x, 0.5)
    large.cancel(large.ask())
    large.tell("a", 1.5, block="late")
    found = {}
    for name, study in {"small": small, "blocks": cells, "smooth": smooth, "changes": large}.items():
        study.ask(2)
        result = study.result()
        found[name] = {"pending": study.pending, "alternatives": study.alternatives}
        found[name] |= {"history": result.history, "failures": result.failures}
    return found


def main():
    expected, env = {"policies": policies(), "studies": studies()}, gym.make(STOPPING, **COSTLY)
    model = PPO(SetPolicy, make_vec_env(STOPPING, 2, **COSTLY), n_steps=32, seed=1)
    model.learn(64).save(HERE / "set-policy.zip")
    results = rs_gym.evaluate(env, {"kg": baselines.KG(env), "model": model}, 8)
    results.save(HERE / "results.npz")
    expected["results"] = {name: results[name]["loss"].tolist() for name in results}
    expected["table"] = str(results)
    problems = [{"name": "few", "env": SELECTION, "settings": FEW, "episodes": 30}]
    with tempfile.TemporaryDirectory() as scratch:
        report = bench(Path(scratch, "report"), suite="none", problems=problems)
        expected["loss"], expected["report"] = report.results("few")["kg"]["loss"].tolist(), str(report)
        kept = shutil.ignore_patterns("figures", "index.html", "chunks")
        shutil.copytree(report.folder, HERE / "report", ignore=kept)
        (HERE / "report" / "chunks").mkdir()
        shutil.copy(max((report.folder / "chunks").iterdir()), HERE / "report" / "chunks")
        reproduce("computations-2018", scratch, episodes=20)
        shutil.copy(Path(scratch, "computations-2018", "report.json"), HERE / "reproduction.json")
    shutil.copy(ROOT / "train.py", HERE / "train.py")
    (HERE / "docs").mkdir()
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]:
        if code := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            (HERE / "docs" / f"{page.stem}.py").write_text("\n".join(code), "utf-8")
    (HERE / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main()
