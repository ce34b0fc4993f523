"""Fit a model to a study that has been read and checked."""

import warnings
from collections.abc import Callable

from slacc.connectivity.conventions import LOG_OFFSET, OWN_REPRESENTATION, estimator_settings
from slacc.errors import InputError
from slacc.harmonizing.edges import represent
from slacc.harmonizing.harmonizer import fit_model
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.output import labels_of
from slacc.harmonizing.provenance import Provenance
from slacc.model.estimator import SLACC
from slacc.model.selection import compare_n_patterns, edge_warning
from slacc.study.options import ReadingOptions
from slacc.study.packed import PackedStudy

_DEFAULT_PATTERNS, _FOLDS = 20, 5


def fit_study(
    study: PackedStudy,
    options: FitOptions,
    reading: ReadingOptions,
    default_representation: str,
    say: Callable[[str], None],
) -> SLACC:
    """`say` is given the table that compares the candidates."""
    wanted = options.representation or default_representation
    representation = OWN_REPRESENTATION.get(study.kind, wanted)
    roster, candidates = study.roster.included, candidates_for(study, options)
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
        edges = represent(study.packed, roster.subjects.index, representation)
        folds = _FOLDS if options.select == "cv" else None
        table = compare_n_patterns(model, edges, candidates, folds=folds, **labels_of(roster))
        say(table.to_string())
        model.set_params(n_patterns=int(table[options.select].idxmin()))
        if warning := edge_warning(model.n_patterns, candidates):
            warnings.warn(warning, stacklevel=1)
    model = fit_model(model, study.packed, labels_of(roster), representation)
    Provenance(study.kind, representation, LOG_OFFSET, study.regions).record_in(model)
    return model


def candidates_for(study: PackedStudy, options: FitOptions) -> list[int]:
    n_regions = len(study.regions.kept)
    candidates = options.candidates or [min(_DEFAULT_PATTERNS, n_regions // 2)]
    if candidates[-1] >= n_regions:
        raise InputError(f"--patterns must be below the {n_regions} regions, got {candidates[-1]}.")
    return candidates
