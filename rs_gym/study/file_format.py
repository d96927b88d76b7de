"""A study's stored form: its ledger as JSON, in every format that has been released."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rs_gym import checks, storage
from rs_gym.checks import Array
from rs_gym.evaluation.users_code import is_ours
from rs_gym.fitted.blocks.cells import NO_BLOCK
from rs_gym.information.registry import BELIEFS
from rs_gym.study.ledger import Claim, Failure, Ledger, Mark
from rs_gym.study.names import MAX_LINEAR, alternatives_from, from_json, to_json
from rs_gym.study.options import Options

FORMAT, VERSION = "rs-gym study", 3
_MOST_STORED = 1_000_000  # entries of features
_OF_LABELS = ("groups", "blocks", "positions")  # the options that hold the user's own objects

# Before files said whose an agent was, ours of these names had a prefix, or did not exist.
_ONCE_ONLY_USERS = ("plan", "predictive", "rejects", "rejects_kg", "spread", "track_and_stop")
# The ledger's lists and dicts that a change may edit, each with what makes an entry from its JSON.
_EDITED: dict[str, Callable[..., Any]] = {
    "pending": Claim,
    "failures": Failure,
    "spare": lambda i, run: (i, run),
    "dropped": lambda i, failed: (i, failed),
    "streaks": lambda i, streak: (i, streak),
    "rests": lambda i, rest: (i, (int(rest[0]), int(rest[1]))),
}


class StoredAgent(NamedTuple):
    """What a file says of the study's agent."""

    name: str | None  # None for an object, which is not stored
    options: dict[str, Any]
    is_default: bool  # whether the user named none, so that the study may pick another for a round
    is_users: bool  # whether the name is one that the user registered


def _is_users(belief: str | None) -> bool:
    return belief in BELIEFS and not is_ours(BELIEFS[belief])


def _entries(ledger: Ledger, name: str) -> list[Any]:
    own = getattr(ledger, name)
    return list(own.items() if isinstance(own, dict) else own)


def _settings(options: Options) -> dict[str, Any]:
    """Return the options as they are stored, or raise ValueError if they cannot be."""
    if options.features is not None:
        size = options.features.size
        checks.whole_number("to be saved, the size of features", size, 0, _MOST_STORED)
    if any(isinstance(block, np.ndarray) for block in options.blocks or ()):
        raise ValueError("blocks that are arrays cannot be saved: give their row numbers")
    given = vars(options).copy()
    del given["located"]
    return given | {name: to_json(given[name]) for name in _OF_LABELS if given[name]}


def _results(ledger: Ledger, start: int) -> list[tuple[Any, ...]]:
    columns = [ledger.alternatives, ledger.values, ledger.block_numbers][: 2 + bool(ledger.blocks)]
    return list(zip(*(column[start:].tolist() for column in columns), strict=True))


def to_bytes(ledger: Ledger, agent: StoredAgent, edition: str = "") -> bytes:
    """Return the study as JSON.

    A file that changes will be added to has an `edition`, which tells it from earlier writings.
    """
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        **({"edition": edition} if edition else {}),
        "id": ledger.id,
        "alternatives": to_json(ledger.names),
        "settings": _settings(ledger.options)
        | {"agent": agent.name, "agent_options": agent.options},
        "default_agent": agent.is_default,
        "users_agent": agent.is_users,
        "users_belief": _is_users(ledger.options.belief),
        "blocks": to_json(ledger.blocks),
        **{name: _entries(ledger, name) for name in _EDITED},
        "runs": ledger.runs,
        "asked": ledger.asked,
    }
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, default=storage.plain, allow_nan=False)}"
        for key, value in content.items()
    ]
    lines.append('"results": ' + json.dumps(_results(ledger, 0)).replace("], [", "],\n  ["))
    return ("{\n " + ",\n ".join(lines) + "\n}\n").encode()


def _edit(old: list[Any], new: list[Any]) -> list[list[Any]]:
    """Return the places to remove from `old`, and the entries to add at its end, to get `new`."""
    removed, kept = [], 0
    for place, entry in enumerate(old):
        if kept < len(new) and new[kept] == entry:
            kept += 1
        else:
            removed.append(place)
    return [removed, new[kept:]]


def change_since(mark: Mark, ledger: Ledger) -> dict[str, Any] | None:
    """Return what has changed, for `apply`; or None if that includes options or alternatives."""
    old = mark.ledger
    if old.options is not ledger.options or old.names is not ledger.names:
        return None
    pairs = enumerate(zip(old.runs, ledger.runs, strict=True))
    edits = {name: _edit(_entries(old, name), _entries(ledger, name)) for name in _EDITED}
    change = {
        "blocks": to_json(ledger.blocks[mark.blocks :]),
        "results": _results(ledger, old.size),
        "runs": [(i, now) for i, (then, now) in pairs if now != then],
        "asked": ledger.asked - old.asked,
        **{name: edit for name, edit in edits.items() if any(edit)},
    }
    return {name: value for name, value in change.items() if value}


def _numbers(what: str, column: Any, low: int, high: float) -> Array:
    """Return a stored column as integers, after checking that all are whole and in range."""
    found = checks.array(what, column, low, high)
    if (found != np.floor(found)).any():
        raise ValueError(f"{what} must be whole numbers")
    return found.astype(np.int64)


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a file of format 1 in the current layout.

    That format had one belief for results with no prior, and numbered its runs by the results.
    """
    settings, runs = dict(content["settings"]), [0] * len(content["alternatives"])
    if settings["noise_var"] is None:
        settings["belief"] = "normal_gamma"
    for i, _ in content["results"]:
        runs[i] += 1
    pending = []
    for i in content["pending"]:
        pending.append([i, runs[i], NO_BLOCK, "", 0])
        runs[i] += 1
    empty: dict[str, Any] = {name: [] for name in ("blocks", *_EDITED)}
    return empty | content | dict(id="", asked=0, settings=settings, pending=pending, runs=runs)  # noqa: C408


def parse(data: bytes, path: storage.PathLike) -> tuple[Ledger, StoredAgent]:
    """Return the ledger in a stored study of any version, and its agent's name and options.

    `path` is only for messages. Raises ValueError if the data are damaged, or if they name a belief
    that is not registered.
    """
    with storage.reading(path, FORMAT):
        content, version = storage.parse_json(data, path, FORMAT, VERSION)
        content = _from_version_1(content) if version == 1 else content
        settings = dict(content["settings"])
        name, options = settings.pop("agent"), settings.pop("agent_options")
        is_users = content.get("users_agent", name in _ONCE_ONLY_USERS)
        if name == "learned" and not is_users:  # before 0.4 it had several sets of policies
            options.pop("version", None)
        agent = StoredAgent(name, options, content.get("default_agent") is True, is_users is True)
        belief = settings.get("belief")
        # Before files said whose a belief was, we had not these; nor a smooth one before format 3.
        is_new = belief in ("two_point", "hierarchical") or (belief == "smooth" and version < 3)
        was_users = content.get("users_belief", is_new)
        is_known = belief in (None, *BELIEFS) and (_is_users(belief) or not was_users)
    if not is_known:
        raise ValueError(f"{path} has the belief {belief!r}: import the module that registers it")
    with storage.reading(path, FORMAT):
        names = alternatives_from(from_json(content["alternatives"]), MAX_LINEAR)
        names.are_counted = content["alternatives"] == list(range(len(names)))
        settings |= {name: from_json(settings[name]) for name in _OF_LABELS if settings.get(name)}
        ledger = Ledger(names, Options(**settings).checked(names))
        ledger.id = str(content["id"])
        ledger.runs = _numbers("runs", content["runs"], 0, np.inf).reshape(len(names)).tolist()
        first = {name: content[name] for name in ("blocks", "results", "asked")}
        first |= {name: [[], content[name]] for name in _EDITED}
        apply(ledger, [first, *content.get("changes", ())])
    return ledger, agent


def apply(ledger: Ledger, changes: list[dict[str, Any]]) -> None:
    """Make stored changes to a ledger, and check it. Call it inside `storage.reading`."""
    start, last, results = ledger.size, len(ledger.names) - 1, list[Any]()
    lists = {name: _entries(ledger, name) for name in _EDITED}
    for change in changes:
        for label in from_json(change.get("blocks", [])):
            ledger.blocks.add(label)
        results += change.get("results", ())
        ledger.asked += int(change.get("asked", 0))
        for i, runs in change.get("runs", ()):
            ledger.runs[checks.whole_number("an alternative", i, 0)] = checks.whole_number(
                "runs", runs, 0
            )
        for name in change.keys() & _EDITED:
            removed, added = change[name]
            for place in reversed(removed):
                del lists[name][place]
            lists[name] += [_EDITED[name](*entry) for entry in added]
    for name, entries in lists.items():
        setattr(ledger, name, type(getattr(ledger, name))(entries))
    if results:
        blocks = [rest[0] if rest else NO_BLOCK for _, _, *rest in results]
        ledger.append(
            _numbers("the results' alternatives", [own[0] for own in results], 0, last),
            checks.array("the results", [own[1] for own in results]),
            _numbers("the results' blocks", blocks, NO_BLOCK, len(ledger.blocks) - 1),
        )
    handed_out: list[Any] = [own[:2] for own in (*ledger.pending, *ledger.failures, *ledger.spare)]
    for i in (*(i for i, _ in handed_out), *ledger.dropped, *ledger.rests):
        checks.whole_number("an alternative", i, 0, last)
    if ledger.options.blocks is not None:
        told = [(i, block) for i, _, block in _results(ledger, start)]
        taken = (*ledger.ahead, *told, *handed_out)
        ledger.ahead = {(i, run) for i, run in taken if run >= ledger.runs[i]}
    for claim in ledger.pending:
        checks.whole_number("a block", claim.block, NO_BLOCK, len(ledger.blocks) - 1)
