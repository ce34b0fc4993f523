"""Fit a model to a study that has been read."""

import warnings
from collections.abc import Callable
from typing import Any

from slacc.connectivity.conventions import AS_GIVEN, LOG_OFFSET, is_centered
from slacc.errors import InputError
from slacc.harmonizing.edges import represent
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import SLACC
from slacc.model.selection import compare_n_patterns, edge_warning
from slacc.study.packed import PackedStudy

_DEFAULT_PATTERNS, _FOLDS = 20, 5


def fit_study(study: PackedStudy, options: FitOptions, say: Callable[[str], None]) -> SLACC:
    """`say` is given the table that compares the candidates."""
    representation = AS_GIVEN if study.kind == "symmetric" else options.representation
    provenance = Provenance(study.kind, representation, LOG_OFFSET, study.regions)
    model = SLACC(
        formula=options.formula,
        harmonization=options.harmonization,
        reference_site=options.reference_site,
        max_iter=options.max_iter,
        center=is_centered(representation),
        verbose=True,
    )
    data = model_arguments(study, provenance, model)

    n_regions = len(study.regions.kept)
    candidates = options.candidates or [min(_DEFAULT_PATTERNS, n_regions // 2)]
    if candidates[-1] >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {candidates[-1]}.")
    model.set_params(n_patterns=candidates[0])
    if len(candidates) > 1:
        folds = _FOLDS if options.select == "cv" else None
        table = compare_n_patterns(model, candidates=candidates, folds=folds, **data)
        say(table.to_string())
        model.set_params(n_patterns=int(table[options.select].idxmin()))
        if warning := edge_warning(model.n_patterns, candidates):
            warnings.warn(warning, stacklevel=1)
    model.fit(**data).set_params(verbose=False)
    provenance.record_in(model)
    return model


def model_arguments(study: PackedStudy, provenance: Provenance, model: SLACC) -> dict[str, Any]:
    """The study as the estimator's methods take it."""
    roster, representation = study.roster.included, str(provenance.representation)
    subjects = roster.subjects.index.tolist()
    edges = represent(
        study.packed, subjects, representation, provenance.log_offset, model.include_diagonal
    )
    return {"X": edges, "sites": roster.sites, "covariates": roster.covariates}
