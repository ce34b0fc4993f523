"""Apply a model to a study that was read without it, as `slacc apply` would have read it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.connectivity.edges import packing
from slacc.exceptions import InputError, listed, naming
from slacc.formats.tables import categories, find_column, one_spelling
from slacc.kinds import FISHER_Z
from slacc.model.design import variables
from slacc.model.estimator import SLACC
from slacc.model.harmonizer import Harmonizer
from slacc.model.inputs import as_text
from slacc.model.internals import check_later, design_of, takes_diagonal
from slacc.model.measures.representations import represent
from slacc.options import NOT_CORRELATIONS
from slacc.study.matching import RegionSet
from slacc.study.packed import PackedStudy
from slacc.study.provenance import Provenance
from slacc.study.recipe import warn_of_departures
from slacc.study.scans import Scan, in_kind


def harmonize_study(
    model: SLACC, study: PackedStudy, connectomes: Floats, labels: dict[str, Any], valid: bool
) -> Floats:
    """Harmonize `connectomes`, (n, V, V), which are the study's as the user holds them."""
    provenance = Provenance.of(model).for_files(study.kind)
    representation = str(provenance.representation)
    warn_of_departures(provenance.recipe, study.recipe)
    model = copy.copy(model)
    model.set_params(site_column=None, subject_column=None, covariate_columns=None)
    if np.isnan(study.packed).any():  # the study was read with missing="keep"
        model.set_params(missing="keep")
    packed = _in_model_regions(connectomes, study, provenance.regions, model.missing == "keep")
    labels = _in_model_spelling(labels, model)

    scans = labels["covariates"].index
    edges = represent(packed, scans, representation, provenance.log_offset, takes_diagonal(model))
    check_later(model, edges, **labels)
    harmonizer = Harmonizer.of(model, representation, provenance.log_offset, valid)
    return np.array([in_kind(each, study.kind) for each, _ in harmonizer.matrices(packed, labels)])


def _in_model_regions(
    connectomes: Floats, study: PackedStudy, regions: RegionSet, keep_missing: bool
) -> Floats:
    """Return lower triangles as a `PackedStudy` holds them, with the model's regions in order."""
    names = study.regions.kept if study.regions.named or study.regions.dropped else None
    if names is not None and not study.regions.named and not regions.named:
        regions = replace(regions, named=True)  # both number the files' columns
    with naming("The study"):
        scan = Scan(np.empty(0), names, np.zeros(len(study.regions.kept), bool))
        places = regions.places(scan, orders_differ=False)
        absent = places < 0
        if absent.any() and not keep_missing:
            raise InputError(
                f"it lacks the model's region {listed(np.array(regions.kept)[absent])}; "
                "to go on without it, set the model's missing to 'keep'"
            )
    layout = packing(len(places))
    packed = np.empty((len(connectomes), layout.n_edges))
    for row, matrix in enumerate(connectomes):
        matrix = matrix[np.ix_(places, places)]
        if study.kind == FISHER_Z:
            matrix = np.tanh(matrix)
        if study.kind not in NOT_CORRELATIONS:
            np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), np.nan, 1))
        matrix[absent] = matrix[:, absent] = np.nan
        packed[row] = layout.edges(matrix)
    return packed


def _in_model_spelling(labels: dict[str, Any], model: SLACC) -> dict[str, Any]:
    """Spell the sites, the columns and their categories as the model knows them."""
    design = design_of(model)
    table = labels["covariates"].copy()
    for name in variables(design.terms):
        if (column := find_column(table, name)) is not None:
            table = table.rename(columns={column: name})
            if name in design.categories():
                text = pd.Series(as_text(table[name].fillna("")), table.index, object, name)
                table[name] = categories(text, design.categories()[name])
    sites = one_spelling(pd.Series(as_text(labels["sites"]), name="site"), model.sites_.tolist())
    return labels | {"sites": sites.to_numpy(str), "covariates": table}
