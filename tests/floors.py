"""The oldest versions that pyproject.toml allows must work.

`python tests/floors.py` prints them as requirements. CI installs those, and runs the tests here on
them: each library is used once, in the ways that have broken on an old version.
"""

import importlib.metadata
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras["train"] + extras["cluster"]
    return dict(re.fullmatch(r"(.*)>=(.*)", requirement).groups() for requirement in wanted)


if __name__ == "__main__":
    print(*(f"{name}=={version}" for name, version in floors().items()), sep="\n")
