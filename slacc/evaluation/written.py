"""Judge matrices as a user gets them, on held-out people, beside those of other methods."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.evaluation.combat import fit_combat
from slacc.evaluation.comparison import metrics
from slacc.evaluation.covbat import fit_covbat
from slacc.evaluation.f_tests import mean_f, median_f, null_median, strongest_edges
from slacc.evaluation.hypotheses import Hypotheses
from slacc.evaluation.kinds import (
    CHANGED_SCAN,
    PREFIX,
    Scale,
    count_out_of_range,
    tested_edges,
    without_absent,
)
from slacc.evaluation.later_analyses import correlation_judges, count_judges, discriminability
from slacc.evaluation.limits import COMPARED, JUDGED
from slacc.evaluation.riemann import fit_riemann
from slacc.evaluation.sample import Sample
from slacc.kinds import COUNTS, COVARIANCE, FISHER_Z, MATRIX_LOG, REPRESENTATIONS, SPARSE, SPECTRAL
from slacc.model.checks.scans import mean_of
from slacc.model.design import Design
from slacc.model.estimator import SLACC
from slacc.model.harmonizer import Harmonizer, fit_companion, fit_model
from slacc.model.internals import without_measure


def judge_split(
    study: Sample, held_out: Flags, templates: dict[str, SLACC], valid: bool, seed: int
) -> pd.DataFrame:
    """`study.edges` is packed. A row for each representation, method and metric.

    The comparators' rows are the same for every representation.
    """
    first = next(iter(templates))
    train, test = study.rows(~held_out), study.rows(study.at_most(JUDGED, held_out, seed))
    design = Design.learn(templates[first].formula, train.covariates)
    raw = _judged_entries(test, first)
    compared = _judged_entries(study.rows(study.at_most(COMPARED, ~held_out, seed)), first)
    shared = {
        method: judges(edges, raw, first, design, seed)
        for method, edges in _comparators(compared, raw, first, design)
    }
    del compared
    rows = []
    for representation, model in _fitted(templates, train).items():
        written = Harmonizer(model, representation, valid=valid).packed(test.edges, test.labels)
        edges = _judged_entries(replace(test, edges=written), first).edges
        own = {f"slacc-{model.harmonization}": judges(edges, raw, first, design, seed)}
        for method, found in (shared | own).items():
            rows += [(representation, method, PREFIX + name, v) for name, v in found.items()]
    return pd.DataFrame(rows, columns=["representation", "method", "metric", "value"])


def judges(
    edges: Floats, raw: Sample, representation: str, design: Design, seed: int
) -> dict[str, float]:
    """Compute every metric of matrices' edges, (n, p), in their own kind of value.

    Covariances come with their diagonal, and other kinds without it.
    """
    found = _worst_case(edges, raw, representation)
    scale = Scale.of(representation)
    chosen = raw.one_each(seed)
    if representation == COVARIANCE:
        rows, columns = Layout.of_edges(edges.shape[1], diagonal=True).pairs
        variances = edges[np.ix_(chosen, rows == columns)]
        found["diagonal_f"] = median_f(mean_f(variances, raw.sites[chosen]))
        edges = edges[:, rows != columns]
        raw = unpacked(raw)
    if representation == COUNTS:
        found |= count_judges(edges, raw.edges)
    if representation == SPARSE:
        found["zeros_filled"] = count_judges(edges, raw.edges)["zeros_filled"]

    after = replace(raw, edges=scale.to_values(edges))
    if not chosen.all():
        found["discriminability"] = discriminability(after)
    strong = strongest_edges(mean_of(raw.edges, has_gaps=True))
    raw = raw.rows(chosen)
    values = after.edges[chosen]
    present = without_absent(values, raw.edges, representation)
    tested = present[:, tested_edges(raw.edges, representation)]
    before = replace(raw, edges=scale.to_values(raw.edges))
    hypotheses = Hypotheses.of(raw.sites, raw.covariates, design)
    found = metrics(values, before, hypotheses, seed, tested) | found
    found["strong_f"] = median_f(mean_f(present[:, strong], raw.sites))
    found |= {"scans": len(raw.sites), "null_f": null_median(raw.sites)}
    if representation in REPRESENTATIONS:
        found |= correlation_judges(replace(raw, edges=edges[chosen]), hypotheses, seed)
    return found


def _worst_case(edges: Floats, raw: Sample, representation: str) -> dict[str, float]:
    """Find the largest change to any value and its scan, and count the values out of range."""
    changes = np.array(
        [np.nanmax(np.abs(new - old), initial=0) for new, old in zip(edges, raw.edges, strict=True)]
    )
    found = {
        "largest_change": float(changes.max()),
        "out_of_range": float(count_out_of_range(edges, raw.edges, representation)),
    }
    if changes.any():
        found[f"{CHANGED_SCAN}{raw.covariates.index[changes.argmax()]}"] = float(changes.max())
    return found


def _judged_entries(scans: Sample, representation: str) -> Sample:
    """Keep the entries of packed matrices that are harmonized."""
    return scans if representation == COVARIANCE else unpacked(scans)


def unpacked(scans: Sample) -> Sample:
    """Without the diagonal."""
    rows, columns = Layout.of_edges(scans.edges.shape[1], diagonal=True).pairs
    return replace(scans, edges=scans.edges[:, rows != columns])


def _fitted(templates: dict[str, SLACC], train: Sample) -> dict[str, SLACC]:
    """The models that write each representation's matrices. Spectral's serves Fisher z too."""
    models = {}
    for name, template in templates.items():
        if name == MATRIX_LOG:
            models[name] = fit_companion(template, train.edges, train.labels)
        elif name != FISHER_Z or SPECTRAL not in templates:
            models[name] = fit_model(template, train.edges, train.labels, name)
    return {name: models.get(name) or without_measure(models[SPECTRAL]) for name in templates}


def _comparators(
    train: Sample, test: Sample, representation: str, design: Design
) -> Iterator[tuple[str, Floats]]:
    yield "raw", test.edges
    if representation in (*REPRESENTATIONS, COVARIANCE):
        yield "riemann", fit_riemann(train, covariances=representation == COVARIANCE)(test)
    scale = Scale.of(representation)
    train, test = (replace(part, edges=scale.to_values(part.edges)) for part in (train, test))
    combat = fit_combat(train, design)
    yield "combat", scale.from_values(combat(test))
    yield "covbat", scale.from_values(fit_covbat(train, design, combat)(test))
