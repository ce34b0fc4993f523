"""Check a study that has been read, fit a model to it, and tabulate its patterns."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Floats, Integers
from slacc.analysis.output import labels_of
from slacc.exceptions import InputError, StudyWarning, warn
from slacc.formats.record import write_tsv
from slacc.inference.associations import association_table
from slacc.inference.consensus import Consensus
from slacc.inference.scores import pattern_scores, site_links
from slacc.inference.selection import best, compare_n_patterns, edge_warning
from slacc.kinds import FISHER_Z, LOG_OFFSET, OWN_REPRESENTATION, estimator_settings
from slacc.model.checks.study import of_scans, of_table
from slacc.model.estimator import SLACC, estimator_of, options_of
from slacc.model.harmonizer import fit_representation
from slacc.model.inputs import Inputs
from slacc.model.measures.representations import modelled_values
from slacc.options import FOLDS, HALVINGS, FitOptions, ReadingOptions
from slacc.study.packed import PackedStudy, warn_of_kind
from slacc.study.provenance import Provenance
from slacc.study.scan_table import ScanTable
from slacc.study.subjects import read_subjects

# The warnings about a study that has been read, for the commands and the workflow alike.


@dataclass(frozen=True)
class CheckedStudy(PackedStudy):
    """A study whose warnings have been given, with the `whole_table` that they were drawn from."""

    table: pd.DataFrame = field(kw_only=True)


def other_columns(table: Path, options: ReadingOptions, formula: str | None) -> pd.DataFrame | None:
    """Every column that can be read, if the formula may leave some out. Its faults are none."""
    if formula is None:
        return None
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        scan_table = read_subjects(table, options, None)
    # A session or a task can be confounded with site too.
    entities = [
        key for key in scan_table.entities if key != "run" and key not in scan_table.covariates
    ]
    return scan_table.covariates.join(scan_table.subjects[entities])


def whole_table(study: PackedStudy, others: pd.DataFrame | None) -> pd.DataFrame:
    """Join the included scans' covariates and their `other_columns`."""
    table = study.scan_table.included.covariates
    if others is None:
        return table
    used = {name.casefold() for name in table}
    return table.join(others[[name for name in others if name.casefold() not in used]])


def check_study(
    study: PackedStudy,
    formula: str | None,
    others: pd.DataFrame | None,
    edges: Floats | None = None,
) -> CheckedStudy:
    """Give each warning that a fit in Python would. The modelled `edges` may be at hand."""
    scan_table = study.scan_table.included
    table = whole_table(study, others)
    if edges is None:
        space = OWN_REPRESENTATION.get(study.kind, FISHER_Z)
        edges = modelled_values(study.packed, scan_table.subjects.index, space)
    inputs = Inputs.of(
        edges, scan_table.sites, table, False, scan_table.participants, keep_missing=True
    )
    warn_of_kind(study)
    for message in of_table(table, scan_table.sites, scan_table.participants, formula):
        warn(message)
    for message in of_scans(inputs)[0]:
        warn(message)
    parts = {each.name: getattr(study, each.name) for each in fields(PackedStudy)}
    return CheckedStudy(**parts, table=table)


# Fit a model to a study that has been read and checked.

_DEFAULT_PATTERNS = 20
_STABILITY_CANDIDATES = (2, 3, 4, 5, 6, 8, 10, 14, 20, 30)


def representation_for(study: PackedStudy, options: FitOptions, default: str) -> str:
    return OWN_REPRESENTATION.get(study.kind, options.representation or default)


def fit_study(
    study: CheckedStudy,
    values: Floats,
    representation: str,
    options: FitOptions,
    reading: ReadingOptions,
    say: Callable[[str], None],
) -> tuple[SLACC, pd.DataFrame | None]:
    """`values` are the study's `modelled_values`. Also returns, and says, how candidates fared."""
    labels, candidates = labels_of(study.scan_table.included), candidates_for(study, options)
    table = None
    model = SLACC(
        candidates[0],
        formula=options.formula,
        missing=reading.missing,
        harmonization=options.harmonization,
        reference_site=options.reference_site,
        max_iter=options.max_iter,
        verbose=True,
        **estimator_settings(representation),
    )
    if len(candidates) > 1:
        extra = {"cv": {"folds": FOLDS}, "stability": {"stability": HALVINGS}}
        settings = labels | extra.get(options.select, {})
        plain = SLACC(**vars(options_of(model).for_patterns()))
        table = compare_n_patterns(plain, values, candidates, **settings)
        say(table.to_string())
        model.set_params(n_patterns=best(table, options.select))
        if warning := edge_warning(model.n_patterns, candidates):
            warnings.warn(warning, stacklevel=1)
    provenance = Provenance(study.kind, representation, LOG_OFFSET, study.regions, study.recipe)
    fitted = fit_representation(
        options_of(model), study.packed, labels, representation, values, study.table
    )
    return estimator_of(provenance.recorded_in(fitted)), table


def candidates_for(study: PackedStudy, options: FitOptions) -> list[int]:
    n_regions = len(study.regions.kept)
    candidates = options.candidates or [min(_DEFAULT_PATTERNS, n_regions // 2)]
    if options.select == "stability" and not options.candidates:
        candidates = [count for count in _STABILITY_CANDIDATES if count < n_regions]
    if candidates[-1] >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {candidates[-1]}.")
    return candidates


# The tables of patterns, scores and associations that go with a model fitted to everyone.
#
# The model's patterns count from 1. The stable ones are another set, and count from S1.

Tables = dict[str, pd.DataFrame]  # by file name

MODEL_TABLES = ("patterns.tsv", "scores.tsv", "associations.tsv")
STABLE_TABLES = (
    *(f"stable_{name}" for name in MODEL_TABLES),
    "stable_selection.tsv",
    "stable_summary.tsv",
)


def model_tables(
    model: SLACC, inputs: Inputs, scan_table: ScanTable, regions: Sequence[str]
) -> Tables:
    """`inputs` are the modelled values of the `roster`'s scans."""
    tables = _tables(model, inputs, model.patterns_, scan_table, regions, "")
    return dict(zip(MODEL_TABLES, tables, strict=True))


def stable_tables(
    stable: Consensus, inputs: Inputs, scan_table: ScanTable, regions: Sequence[str]
) -> Tables:
    model, patterns = stable.model, stable.patterns
    loadings, scores, effects = _tables(model, inputs, patterns, scan_table, regions, "S")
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
    scan_table: ScanTable,
    regions: Sequence[str],
    letter: str,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    scores = pattern_scores(model, inputs, patterns)
    scans = scan_table.table().loc[:, :"site"]  # the subject, and whatever tells their scans apart
    return (
        loadings_table(patterns, regions, letter),
        scans.join(pd.DataFrame(scores, columns=_columns(patterns, letter))),
        association_table(model, inputs, patterns, scores),
    )


def _columns(patterns: Floats, letter: str) -> list[str]:
    return [f"pattern_{letter}{number + 1}" for number in range(patterns.shape[1])]
