"""Fit norms to a study's controls, and compare a study's scans with them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slacc.analysis.harmonize import check
from slacc.checking import Checks
from slacc.kinds import AS_GIVEN, LOG_OFFSET, MEASURE_OF, OWN_REPRESENTATION, SPECTRAL
from slacc.model.options import ModelOptions
from slacc.norms.estimator import Norms, extended, learn
from slacc.options import NormsOptions
from slacc.report.deviations import Assessment
from slacc.study.regions import RegionSet
from slacc.study.study import Provenance, Study


def fit_norms(study: Study, regions: pd.DataFrame, options: NormsOptions, checks: Checks) -> Norms:
    """Check a study of controls, and fit norms to it."""
    checked = check(study, ModelOptions(1, formula=options.formula, missing="keep"))
    checks.settle()
    representation = OWN_REPRESENTATION.get(study.kind, SPECTRAL)
    files = Provenance(study.kind, representation, LOG_OFFSET, study.region_set, study.recipe)
    norms = Norms(options.formula, n_patterns=options.patterns)
    controls = checked.study.sample_to_fit(checked.values)
    return learn(norms, controls, MEASURE_OF.get(representation, AS_GIVEN), regions, files)


def provenance_of(norms: Norms) -> Provenance:
    """Say how to read files for these norms. Those from Python know only their kind of value."""
    name = next((k for k, measure in MEASURE_OF.items() if measure == norms.measure_), AS_GIVEN)
    kind = next((kind for kind, own in OWN_REPRESENTATION.items() if own == name), "correlation")
    numbered = RegionSet(norms.regions_.index.tolist(), [], False)
    return norms.provenance_ or Provenance(kind, name, LOG_OFFSET, numbered)


def add_controls(norms: Norms, study: Study) -> Norms:
    """Return norms that also know the sites of a study of controls."""
    return extended(norms, study.sample(study.modelled(study.space)))


def deviations(norms: Norms, study: Study, regions: pd.DataFrame) -> Assessment:
    """Compare each scan of a study with the norms."""
    scans = study.sample(study.modelled(study.space))
    return Assessment(norms, study, regions, scans, norms.reference_.deviations(scans))


def apart(study: Study, rows: np.ndarray, reason: str) -> Study:
    """Keep some of a study's scans, and exclude the others for this reason."""
    scans = study.scan_table.excluding(dict.fromkeys(study.included.scans.index[~rows], reason))
    return replace(study, scan_table=scans, packed=study.sample().rows(rows).edges)
