"""A study's stored form: its ledger as JSON, in every format that has been released."""

import json
from typing import Any

import numpy as np

from rs_gym import checks, storage
from rs_gym.beliefs.blocks.cells import NO_BLOCK
from rs_gym.checks import Array
from rs_gym.information.registry import BELIEFS, LATER
from rs_gym.progress import progress
from rs_gym.study.ledger import Claim, Failure, Ledger
from rs_gym.study.names import MAX_LINEAR, Labels, alternatives_from, from_json
from rs_gym.study.options import Options

FORMAT, VERSION = "rs-gym study", 3  # the latest; a study is written in the earliest that holds it
_LISTS, _DICTS = ("pending", "failures", "runs", "spare"), ("dropped", "streaks", "rests")


def to_bytes(ledger: Ledger, agent: dict[str, Any]) -> bytes:
    """Return the study as JSON. `agent` holds the settings "agent" and "agent_options"."""
    content = {
        "id": ledger.id,
        "alternatives": ledger.names.to_json(),
        "settings": ledger.options.to_json() | agent,
        "blocks": ledger.blocks.to_json(),
        **{name: getattr(ledger, name) for name in _LISTS},
        **{name: list(getattr(ledger, name).items()) for name in _DICTS},
        "asked": ledger.asked,
    }
    columns = [ledger.alternatives, ledger.values]
    if ledger.blocks:
        columns.append(ledger.block_numbers)
    results = json.dumps(list(zip(*(column.tolist() for column in columns), strict=True)))
    version = ledger.options.format_version
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, default=storage.plain, allow_nan=False)}"
        for key, value in ({"format": FORMAT, "format_version": version} | content).items()
    ]
    lines.append('"results": ' + results.replace("], [", "],\n  ["))
    return ("{\n " + ",\n ".join(lines) + "\n}\n").encode()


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
    empty: dict[str, Any] = {name: [] for name in ("blocks", *_LISTS, *_DICTS)}
    return empty | content | dict(id="", asked=0, settings=settings, pending=pending, runs=runs)  # noqa: C408


@progress("reading the study")
def parse(data: bytes, path: storage.PathLike) -> tuple[Ledger, dict[str, Any]]:
    """Return the ledger in a stored study of any version, and its agent's name and options.

    `path` is only for messages. Raises ValueError if the data are damaged, or if they name a belief
    that is not registered.
    """
    with storage.reading(path, FORMAT):
        content, version = storage.parse_json(data, path, FORMAT, VERSION)
        content = _from_version_1(content) if version == 1 else content
        settings = dict(content["settings"])
        agent = {name: settings.pop(name) for name in ("agent", "agent_options")}
        is_known = (belief := settings.get("belief")) in (None, *BELIEFS)
        # In an earlier format, the name of one of our later beliefs was a user's.
        is_known &= version > 2 or BELIEFS.get(str(belief)) not in LATER
    if not is_known:
        raise ValueError(f"{path} has the belief {belief!r}: import the module that registers it")
    with storage.reading(path, FORMAT):
        names = alternatives_from(from_json(content["alternatives"]), MAX_LINEAR)
        names.are_counted = content["alternatives"] == list(range(len(names)))
        ledger = Ledger(names, Options.from_json(settings).checked(names))
        ledger.id, ledger.asked = str(content["id"]), int(content["asked"])
        ledger.blocks, last = Labels(from_json(content["blocks"])), len(names) - 1
        if n := len(content["results"]):
            places, values, *more = zip(*content["results"], strict=True)
            blocks = more[0] if more else NO_BLOCK
            ledger.append(
                _numbers("the results' alternatives", places, 0, last),
                checks.array("the results", values),
                _numbers("the results' blocks", blocks, NO_BLOCK, len(ledger.blocks) - 1),
                n,
            )
        ledger.pending = [Claim(*claim) for claim in content["pending"]]
        ledger.failures = [Failure(*failure) for failure in content["failures"]]
        ledger.runs = _numbers("runs", content["runs"], 0, np.inf).reshape(len(names)).tolist()
        ledger.spare = [(i, run) for i, run in content["spare"]]
        ledger.dropped, ledger.streaks = dict(content["dropped"]), dict(content["streaks"])
        ledger.rests = {i: (times, until) for i, (times, until) in content["rests"]}
        handed_out: list[Any] = [
            entry[:2] for entry in (*ledger.pending, *ledger.failures, *ledger.spare)
        ]
        for i in (*(i for i, _ in handed_out), *ledger.dropped, *ledger.rests):
            checks.whole_number("an alternative", i, 0, last)
        if ledger.options.blocks is not None:
            early = ledger.block_numbers >= np.array(ledger.runs)[ledger.alternatives]
            told = ledger.alternatives[early].tolist(), ledger.block_numbers[early].tolist()
            ledger.ahead = set(zip(*told, strict=True))
            ledger.ahead |= {(i, run) for i, run in handed_out if run >= ledger.runs[i]}
        for claim in ledger.pending:
            checks.whole_number("a block", claim.block, NO_BLOCK, len(ledger.blocks) - 1)
    return ledger, agent
