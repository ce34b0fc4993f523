"""Judge matrices as a user gets them, on held-out people, beside ComBat and CovBat."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from slacc.arrays import Flags, Floats
from slacc.connectivity.conventions import COUNTS, FISHER_Z, MATRIX_LOG, REPRESENTATIONS, SPECTRAL
from slacc.connectivity.edges import Layout
from slacc.evaluation.combat import fit_combat
from slacc.evaluation.comparison import metrics
from slacc.evaluation.covbat import fit_covbat
from slacc.evaluation.f_tests import null_median
from slacc.evaluation.hypotheses import Hypotheses
from slacc.evaluation.later_analyses import correlation_judges, count_judges, discriminability
from slacc.evaluation.limits import COMPARED, JUDGED
from slacc.evaluation.sample import Sample
from slacc.harmonizing.harmonizer import Harmonizer, fit_companion, fit_model
from slacc.model.estimator import SLACC
from slacc.model.formula.design import Design
from slacc.model.internals import without_measure

PREFIX = "written_"


@dataclass(frozen=True)
class Scale:
    """The values in which a kind of matrix is judged, and in which ComBat would be run on it."""

    to_values: Callable[[Floats], Floats]
    from_values: Callable[[Floats], Floats]

    @classmethod
    def of(cls, representation: str) -> "Scale":
        if representation in REPRESENTATIONS:
            return cls(lambda r: np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12)), np.tanh)
        if representation == COUNTS:
            return cls(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        return cls(np.asarray, np.asarray)


def judge_split(
    study: Sample, held_out: Flags, templates: dict[str, SLACC], valid: bool, seed: int
) -> pd.DataFrame:
    """`study.edges` is packed. A row for each representation, method and metric.

    The comparators' rows are the same for every representation.
    """
    first = next(iter(templates))
    train, test = study.rows(~held_out), study.rows(study.at_most(JUDGED, held_out, seed))
    design, raw = Design.learn(templates[first].formula, train.covariates), unpacked(test)
    compared = unpacked(study.rows(study.at_most(COMPARED, ~held_out, seed)))
    shared = {
        method: judges(edges, raw, first, design, seed)
        for method, edges in _comparators(compared, raw, Scale.of(first), design)
    }
    del compared
    rows = []
    for representation, model in _fitted(templates, train).items():
        written = Harmonizer(model, representation, valid=valid).packed(test.edges, test.labels)
        edges = unpacked(replace(test, edges=written)).edges
        own = {f"slacc-{model.harmonization}": judges(edges, raw, first, design, seed)}
        for method, found in (shared | own).items():
            rows += [(representation, method, PREFIX + name, v) for name, v in found.items()]
    return pd.DataFrame(rows, columns=["representation", "method", "metric", "value"])


def judges(
    edges: Floats, raw: Sample, representation: str, design: Design, seed: int
) -> dict[str, float]:
    """Every metric of matrices' edges, (n, p), in their own kind of value."""
    scale, chosen = Scale.of(representation), raw.one_each(seed)
    before, after = (replace(raw, edges=scale.to_values(x)) for x in (raw.edges, edges))
    found = {} if chosen.all() else {"discriminability": discriminability(after)}
    before, after = before.rows(chosen), after.rows(chosen)
    hypotheses, tested = Hypotheses.of(before.sites, before.covariates, design), None
    if representation == COUNTS:
        found |= count_judges(edges, raw.edges)
        tested = common_edges(before.edges)
    found |= {"scans": len(before.sites), "null_f": null_median(before.sites)}
    found = metrics(after.edges, before, hypotheses, seed, tested) | found
    if representation in REPRESENTATIONS:
        found |= correlation_judges(replace(before, edges=edges[chosen]), hypotheses, seed)
    return found


def common_edges(counts: Floats) -> Flags:
    """(p,): those that more than half of the scans have, on which counts' F is judged."""
    return (counts > 0).mean(axis=0) > 0.5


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
    train: Sample, test: Sample, scale: Scale, design: Design
) -> Iterator[tuple[str, Floats]]:
    yield "raw", test.edges
    train, test = (replace(part, edges=scale.to_values(part.edges)) for part in (train, test))
    combat = fit_combat(train, design)
    yield "combat", scale.from_values(combat(test))
    yield "covbat", scale.from_values(fit_covbat(train, design, combat)(test))
