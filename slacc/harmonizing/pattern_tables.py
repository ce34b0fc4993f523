"""The tables of patterns, scores and associations that go with a model fitted to everyone.

The model's patterns count from 1. The stable ones are another set, and count from S1.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Floats, Integers
from slacc.formats.record import write_tsv
from slacc.model.estimator import SLACC
from slacc.model.inputs import Inputs
from slacc.patterns.consensus import Consensus
from slacc.patterns.effects import association_table
from slacc.patterns.scores import pattern_scores
from slacc.patterns.site_links import site_links
from slacc.study.scan_table import Roster

Tables = dict[str, pd.DataFrame]  # by file name

MODEL_TABLES = ("patterns.tsv", "scores.tsv", "associations.tsv")
STABLE_TABLES = (
    *(f"stable_{name}" for name in MODEL_TABLES),
    "stable_selection.tsv",
    "stable_summary.tsv",
)


def model_tables(model: SLACC, inputs: Inputs, roster: Roster, regions: Sequence[str]) -> Tables:
    """`inputs` are the modelled values of the `roster`'s scans."""
    tables = _tables(model, inputs, model.patterns_, roster, regions, "")
    return dict(zip(MODEL_TABLES, tables, strict=True))


def stable_tables(
    stable: Consensus, inputs: Inputs, roster: Roster, regions: Sequence[str]
) -> Tables:
    model, patterns = stable.model, stable.patterns
    loadings, scores, effects = _tables(model, inputs, patterns, roster, regions, "S")
    links, cosines = site_links(model, inputs, patterns), np.abs(model.patterns_.T @ patterns)
    summary = {
        "pattern": [f"S{number}" for number in links["pattern"]],
        "stability": stable.stability,
        "method": stable.method,
        "regions": np.count_nonzero(patterns, axis=0),
        "nearest_model_pattern": cosines.argmax(axis=0) + 1,
        "cosine": cosines.max(axis=0),
        **{f"site_{name.lower()}": links[name] for name in ("share", "F", "p")},
    }
    effects = effects.assign(pattern=[f"S{number}" for number in effects["pattern"]])
    selection = loadings_table(stable.selection, regions, "S")
    tables = loadings, scores, effects, selection, pd.DataFrame(summary)
    return dict(zip(STABLE_TABLES, tables, strict=True))


def loadings_table(patterns: Floats, regions: Sequence[str], letter: str = "") -> pd.DataFrame:
    index = pd.Index(regions, name="region")
    return pd.DataFrame(patterns, index, _columns(patterns, letter)).reset_index()


def write_tables(
    tables: Mapping[str, pd.DataFrame], folder: Path, order: Integers | None = None
) -> None:
    """`order` is that of the scans' rows."""
    for name, table in tables.items():
        reordered = order is not None and name.endswith("scores.tsv")
        write_tsv(table.iloc[order] if reordered else table, folder / name)


def _tables(
    model: SLACC,
    inputs: Inputs,
    patterns: Floats,
    roster: Roster,
    regions: Sequence[str],
    letter: str,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    scores = pattern_scores(model, inputs, patterns)
    scans = roster.table().loc[:, :"site"]  # the subject, and whatever tells their scans apart
    return (
        loadings_table(patterns, regions, letter),
        scans.join(pd.DataFrame(scores, columns=_columns(patterns, letter))),
        association_table(model, inputs, patterns, scores),
    )


def _columns(patterns: Floats, letter: str) -> list[str]:
    return [f"pattern_{letter}{number + 1}" for number in range(patterns.shape[1])]
