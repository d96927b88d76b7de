"""The table reader's promise: no wrong winner, warned or not, and a refusal offers the right one.

Each case writes known results in a random layout, format and language, and runs `rs-gym suggest`.
It gives `--minimize` where that is right, unless the heading shows it. Every command that a refusal
offers must run. Of the files with one sensible reading, nine in ten must need no other flag.
"""

import contextlib
import io
import json
import shlex
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.sweep import Finding
from benchmarks.sweep.table_kinds import LAYOUTS, Rng, Table, add_idle_columns, draw_truth
from rs_gym.cli import main

CASES = 2000
_READ, _ASKED = "read with no flag", "asked, though it has one reading"
_COSTS = ["val_loss", "latency", "RMSE", "Error rate", "cost", "wallTime", "p95 (ms)"]
# For each role, headings in English and then in other languages.
_HEADINGS = {
    "name": ("model|variant|Design|algorithm|treatment", "Sorte|modèle|方法|wariant"),
    "value": ("score|Yield|accuracy|revenue|result", "Ertrag|résultat|得分|wynik"),
    "rep": ("rep|run|trial|fold", "Wdh|essai|次数"),
    "seed": ("seed|random_seed", "Startwert|graine"),
    "date": ("date|day", "Datum|jour"),
    "dataset": ("dataset|task", "Datensatz|jeu"),
    "total": ("Total|Average", "Gesamt|ensemble"),
    "trials": ("visitors|impressions|n", "Besucher|visiteurs"),
    "successes": ("conversions|clicks|wins", "Käufe|achats"),
    "rate": ("rate|ctr", "Quote|taux"),
    "n": ("n|count", "Anzahl|effectif"),
    "mean": ("mean|avg", "Mittel|moyenne"),
    "sd": ("sd|std", "Streuung|écart"),
    "rating": ("rating|score", "Bewertung|étoiles"),
    "count": ("count|frequency|n", "Häufigkeit|effectif"),
    "site": ("site|region|device", "Ort|lieu"),
    "metric": ("metric|measure", "Kennzahl|mesure"),
    "split": ("split|subset", "Teil|partie"),
    "user": ("user_id|customer", "Kunde|client"),
    "unit": ("unit|time_unit", "Einheit|unité"),
    "id": ("id|row", "lfd|numéro"),
    "version": ("version|commit", "Stand|révision"),
    "notes": ("notes|comment", "Bemerkung|remarque"),
    "time": ("timestamp|created", "Zeitpunkt|horodatage"),
    "key": ("uuid|hash", "Schlüssel|clé"),
    "host": ("host|machine", "Rechner|serveur"),
    "link": ("url|link", "Adresse|lien"),
    "answer": ("response|output", "Antwort|réponse"),
    "memory": ("memory|peak_rss", "Speicher|mémoire"),
}


def _headings(rng: Rng, language: int) -> dict[str, str]:
    """Return a heading for each role: English (0), foreign (1) or meaningless (2)."""
    if language < 2:
        return {role: str(rng.choice(own[language].split("|"))) for role, own in _HEADINGS.items()}
    return {role: "".join(rng.choice(list("qxzjkw"), 7)) for role in _HEADINGS}


def _with_headings(frame: pd.DataFrame, words: dict[str, str]) -> pd.DataFrame:
    parts = [str(column).partition(" ") for column in frame.columns]
    return frame.set_axis([words.get(role, role) + gap + rest for role, gap, rest in parts], axis=1)


def _write(rng: Rng, frame: pd.DataFrame, path: Path) -> str:
    """Write the frame in a random format, and return the name of that."""
    whole = [k for k, x in frame.items() if x.dtype == float and (x % 1 == 0).all()]
    frame = frame.astype(dict.fromkeys(whole, np.int64))
    kind = str(
        rng.choice(
            ["CSV", "CSV", "CSV", "semicolons", "tabs", "spaces", "JSON Lines", "JSON", "xlsx"]
        )
    )
    if kind == "xlsx":
        frame.to_excel(path, index=False, engine="openpyxl")
    elif kind.startswith("JSON"):
        frame.to_json(path, orient="records", lines=kind != "JSON", double_precision=12)
    elif kind == "spaces":
        frame.replace("", "NA").to_csv(path, sep=" ", index=False, na_rep="NA")
    elif kind == "semicolons":
        text = frame.to_csv(sep=";", index=False)
        path.write_text(
            pd.Series([text]).str.replace(r"(?<=\d)\.(?=\d)", ",", regex=True)[0], "utf-8-sig"
        )
    else:
        groups = ",".join(["Details", *[""] * (frame.shape[1] - 2), "Values"])
        above = rng.choice(["", "", "", "Trial of 2025\n\n", f"{groups}\n" * (frame.shape[1] > 2)])
        text = str(above) + frame.to_csv(sep="\t" if kind == "tabs" else ",", index=False)
        path.write_text(text if kind == "CSV" else text.removeprefix(above), "utf-8")
    return kind


def _suggest(arguments: Sequence[str]) -> tuple[dict[str, Any] | None, list[str]]:
    """Return the command's answer, or None and the lines of its refusal."""
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(error := io.StringIO()),
    ):
        try:
            main(arguments)
        except SystemExit:
            return None, error.getvalue().splitlines()
    return json.loads(out.getvalue()), []


def _is_right(answer: dict[str, Any], table: Table) -> bool:
    return answer["best"] == table.best and (answer["prob_best"] or 0.0) <= table.most_sure


def _judge(arguments: list[str], table: Table, has_one_reading: bool) -> tuple[str, bool]:
    answer, refusal = _suggest(arguments)
    if answer:
        if _is_right(answer, table):
            return _READ if has_one_reading else "read rightly", True
        return (
            f"{answer['best']!r} with {answer['prob_best']}, for {table.best!r}: {answer['notes']}",
            False,
        )
    offered = [_suggest(shlex.split(line)[1:]) for line in refusal[1:]]
    for _, further in [own for own in offered if own[0] is None]:
        return f"an offered command fails: {further[0]}", False
    if not table.has_no_answer and not any(own and _is_right(own, table) for own, _ in offered):
        return f"none of {len(offered)} offered commands is right: {refusal[0]}", False
    return (
        f"{_ASKED}: {refusal[0]}" if has_one_reading else f"asked, with {len(offered)} commands",
        True,
    )


def check(rng: Rng) -> Finding:
    layout, language = LAYOUTS[rng.integers(len(LAYOUTS))], int(rng.choice([0, 0, 1, 2]))
    table = layout(rng, truth := draw_truth(rng, int(rng.choice([1, -1]))))
    add_idle_columns(rng, table, "value" in table.frame and "n" not in table.frame)
    has_one_reading = not (table.is_open or (table.needs_headings and language))
    words, flags = _headings(rng, language), ["--minimize"] * (truth.sign < 0)
    if flags and "value" in table.frame and not language and rng.random() < 0.5:
        words["value"], flags, has_one_reading = str(rng.choice(_COSTS)), [], False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.xlsx")  # the reader goes by a file's content
        kind = _write(rng, _with_headings(table.frame, words), path)
        arguments = ["suggest", str(path), "--json", *flags, *table.flags.format(**words).split()]
        result, holds = _judge(arguments, table, has_one_reading)
        result = result.replace(str(path), "FILE")
    tongue = ("English", "foreign", "meaningless")[language]
    case = ", ".join([layout.__name__.replace("_", " "), kind, f"{tongue} headings", *table.traits])
    return Finding(case, result, holds, float(result.startswith(_ASKED)))


def overall(findings: Sequence[Finding]) -> tuple[str, bool]:
    """Return words on the files with one sensible reading, and whether enough needed no flag."""
    read, asked = (
        sum(own.result.startswith(start) for own in findings) for start in (_READ, _ASKED)
    )
    return (
        f"Of {read + asked} files with one sensible reading, {asked} needed a flag.",
        read >= 9 * asked,
    )
