"""Reading specs, the text that names agents on the command line.

A spec is a registered name, a saved policy's path or `module:name`. Any number of `:key=value` may
follow it, and `:tuned`. A label may come before it, as in `mine=runs/seed*`; see `methods_of`.
"""

import ast
import glob
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import registry
from rs_gym.evaluation.policy import takes_env
from rs_gym.experiments.imports import import_object, module_file
from rs_gym.learning.saved import read_policy

TUNED = "tuned"
_PATHS = ("path", "normalize")  # the parameters that name files
# The colon of a drive, as in C:\runs or path=C:/runs, where no agent's name or number ends.
_DRIVE = re.compile(r"""(?:^|(?<=[=,\\"' ]))[A-Za-z]:(?=[\\/])""")
_LABEL = re.compile(r"([^=:/\\]+)=(.+)")
Methods = dict[str, list[str]]  # by label, the spec of each run


def parse_value(text: str) -> Any:
    """Return the value that `text` writes in JSON or as a Python literal, or else the text."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            continue
    return text


def split(text: str, separator: str) -> list[str]:
    """Split at each separator that is outside brackets, and is not the colon of a drive."""
    pieces, depth, drives = [""], 0, {drive.end() - 1 for drive in _DRIVE.finditer(text)}
    for place, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth <= 0 and place not in drives:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _saved_at(text: str) -> Path | None:
    """Return the file or folder that `text` names, if there is one."""
    return Path(text) if os.path.exists(text) else None


def _labelled(text: str) -> tuple[str | None, str]:
    """Return the label that `text` begins with, if any, and the spec that follows it."""
    found = _LABEL.fullmatch(text)
    head = split(text, ":")[0]
    if not found or _saved_at(head) or glob.glob(head):
        return None, text
    return found[1].strip(), found[2].strip()


def _is_parameter(piece: str, before: str) -> bool:
    """Return whether `key=value` belongs to the agent `before`, and is no label with its agent."""
    key, value = _labelled(piece)
    if key is None or not key.isidentifier():
        return False
    head = split(value, ":")[0]
    if not (registry.is_known(head) or _saved_at(head) or set(value) & set("/\\:*")):
        return True
    parsed = parse_spec(_labelled(before)[1])
    if not (parsed.is_named or (parsed.in_module and module_file(parsed.head))):
        return key in _PATHS
    maker = parsed.maker
    known = registry.parameters_of(registry.maker_of(maker)) if maker else ()
    return known is None or key in known


def split_specs(text: str) -> list[str]:
    """Split a comma-separated list into distinct specs; `ie:z=2,warmup=1` counts as one."""
    specs: list[str] = []
    for piece in filter(None, map(str.strip, split(text, ","))):
        if specs and _is_parameter(piece, specs[-1]):
            specs[-1] += f":{piece}"
        else:
            specs.append(piece)
    if not specs:
        raise ValueError("no agent is named")
    return list(dict.fromkeys(specs))


def _runs_of(spec: str) -> list[str]:
    """Return a spec for each file that a pattern with * matches, as its head or as a value."""
    parts = split(spec, ":")
    for k, part in enumerate(parts):
        key, equals, pattern = part.partition("=") if k else ("", "", part)
        if "*" in pattern:
            paths = sorted(glob.glob(pattern), key=lambda path: (len(path), path))  # 2 before 10
            if not paths:
                raise FileNotFoundError(f"no file or folder matches {pattern}")
            return [":".join([*parts[:k], key + equals + own, *parts[k + 1 :]]) for own in paths]
    return [spec]


def methods_of(agents: Sequence[str] | Mapping[str, str | Sequence[str]]) -> Methods:
    """Return the specs of each method's runs, by its label. With no label, that is its spec.

    Specs with the same label are runs of one method, and so are the files that a * matches.
    """
    pairs: list[tuple[Any, Any]] = []
    if isinstance(agents, Mapping):
        for label, runs in agents.items():
            are_several = isinstance(runs, list | tuple) and runs
            pairs += [(str(label), own) for own in (runs if are_several else [runs])]
    elif not isinstance(agents, str):
        pairs = [_labelled(own) if isinstance(own, str) else (None, own) for own in agents]
    if isinstance(agents, str) or not all(isinstance(spec, str) for _, spec in pairs):
        raise ValueError(
            'agents must be a list of names, such as ["runs/ppo", "module:name"], or map labels '
            "to those. A class or function gets a name from baselines.register"
        )
    methods: Methods = {}
    for label, spec in pairs:
        if (None, label) in pairs:
            raise ValueError(f"{label} is both an agent and a label: choose another label")
        is_pattern = label is not None or "*" in split(spec, ":")[0]
        runs = methods.setdefault(spec if label is None else label, [])
        runs += [own for own in (_runs_of(spec) if is_pattern else [spec]) if own not in runs]
    return methods


@dataclass(frozen=True)
class Spec:
    """A parsed spec: which agent it names, its parameters, and whether to tune it."""

    head: str  # a name, a path or module:name
    parameters: dict[str, Any]
    tuned: bool

    @property
    def is_named(self) -> bool:
        """Whether it is a registered name, which comes before any file or folder of that name."""
        return registry.is_known(self.head)

    @property
    def is_ours(self) -> bool:
        """Whether it is the registered name of an agent that ships with the package."""
        return registry.is_ours(self.head)

    @property
    def is_shipped(self) -> bool:
        """Whether nothing of the user's, neither code nor weights, is in it."""
        return self.is_ours and "path" not in self.parameters

    @property
    def is_analytic(self) -> bool:
        """Whether it is one of the field's rules, which other agents are measured against."""
        return self.is_ours and self.head not in ("learned", "optimal")

    @property
    def runs_users_code(self) -> bool:
        """Whether it is, or builds on, a module's object, a registered agent or a pickled model."""
        if not (self.is_ours or (self.file and self.file.suffix != ".zip")):
            return True
        policies = [read_policy(path)[1] for path in self.users_files()]
        return not all(registry.is_ours(rule.name) for own in policies for rule in own["rules"])

    @property
    def file(self) -> Path | None:
        """The saved policy or model that it names, if it names one."""
        return None if self.is_named else _saved_at(self.head)

    def users_files(self) -> list[Path]:
        """Return the local files that it names: a module, a policy, a model or its statistics."""
        named = [module_file(self.head) if self.in_module else self.file]
        if not self.in_module:
            named += [Path(str(self.parameters[key])) for key in _PATHS if key in self.parameters]
        files = [path / "policy.json" if path.is_dir() else path for path in named if path]
        return [path for path in files if path.is_file()]

    @property
    def in_module(self) -> bool:
        """Whether it names an object in a module, as `module:name`."""
        return not self.file and bool(re.fullmatch(r"[\w.]+:\w+", self.head))

    @property
    def maker(self) -> str | registry.Maker | None:
        """Its registered name, or a user's class or function of `env`, for `tune`; else None."""
        if self.in_module and takes_env(found := import_object(self.head)):
            return found
        return self.head if self.is_named else None


def parse_spec(spec: str) -> Spec:
    """Parse a spec such as `ie:z=2`, `runs/ppo` or `module:name:tuned`.

    It raises ValueError if a part after the agent's name is neither `key=value` nor `tuned`.
    """
    parts = [spec] if ":" in spec and os.path.exists(spec) else split(spec, ":")
    # The head has a second part if that is a name in a module.
    two = parts[1:] and "=" not in parts[1]
    if two and parts[1] == TUNED:
        two = not (registry.is_known(parts[0]) or _saved_at(parts[0]))
    elif two and registry.is_known(parts[0]):
        two = module_file(parts[0]) is not None
    length, parameters = 2 if two else 1, {}
    for part in parts[length:]:
        key, equals, value = part.partition("=")
        if key in parameters:
            raise ValueError(f"agent {spec!r} has {key} twice: for two values, name it twice")
        if equals:
            is_path = key in _PATHS and "\\" in value  # whose backslashes escape nothing
            parameters[key] = value.strip("\"'") if is_path else parse_value(value)
        elif part != TUNED:
            raise ValueError(f"in agent {spec!r}, expected name=value or {TUNED!r}, not {part!r}")
    return Spec(":".join(parts[:length]), parameters, TUNED in parts[length:])
