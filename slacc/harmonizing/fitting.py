"""Fit a model to a study that has been read and checked."""

import warnings
from collections.abc import Callable

import pandas as pd

from slacc._utils import Floats
from slacc.exceptions import InputError
from slacc.harmonizing.checking import AuditedStudy
from slacc.harmonizing.output import labels_of
from slacc.kinds import LOG_OFFSET, OWN_REPRESENTATION, estimator_settings
from slacc.model.estimator import SLACC
from slacc.model.harmonizer import fit_model
from slacc.model.internals import plain_copy, remember_columns
from slacc.model.selection import edge_warning
from slacc.options import FOLDS, HALVINGS, FitOptions, ReadingOptions
from slacc.patterns.criteria import best, compare_n_patterns
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance

_DEFAULT_PATTERNS = 20
_STABILITY_CANDIDATES = (2, 3, 4, 5, 6, 8, 10, 14, 20, 30)


def representation_for(study: PackedStudy, options: FitOptions, default: str) -> str:
    return OWN_REPRESENTATION.get(study.kind, options.representation or default)


def fit_study(
    study: AuditedStudy,
    values: Floats,
    representation: str,
    options: FitOptions,
    reading: ReadingOptions,
    say: Callable[[str], None],
) -> tuple[SLACC, pd.DataFrame | None]:
    """`values` are the study's `modelled_values`. Also returns, and says, how candidates fared."""
    labels, candidates = labels_of(study.roster.included), candidates_for(study, options)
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
        table = compare_n_patterns(plain_copy(model), values, candidates, **settings)
        say(table.to_string())
        model.set_params(n_patterns=best(table, options.select))
        if warning := edge_warning(model.n_patterns, candidates):
            warnings.warn(warning, stacklevel=1)
    model = fit_model(model, study.packed, labels, representation, values)
    remember_columns(model, study.table, study.roster.included.people)
    Provenance(study.kind, representation, LOG_OFFSET, study.regions, study.recipe).record_in(model)
    return model, table


def candidates_for(study: PackedStudy, options: FitOptions) -> list[int]:
    n_regions = len(study.regions.kept)
    candidates = options.candidates or [min(_DEFAULT_PATTERNS, n_regions // 2)]
    if options.select == "stability" and not options.candidates:
        candidates = [count for count in _STABILITY_CANDIDATES if count < n_regions]
    if candidates[-1] >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {candidates[-1]}.")
    return candidates
