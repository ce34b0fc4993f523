"""Compare the harmonization methods on held-out participants.

`as_modelled` is the paper's comparison. It evaluates the modelled values, such as Fisher z.
`as_written` evaluates the matrices that a user receives, after the inverse transform, and compares
them with more methods. Each gives one split's rows of summary.tsv.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat, fit_covbat, fit_riemann
from slacc.evaluation.metrics import (
    CHANGED_SCAN,
    PREFIX,
    Scale,
    correlation_metrics,
    count_metrics,
    count_out_of_range,
    discriminability,
    tested_edges,
    without_absent,
)
from slacc.evaluation.splits import MOST_COMPARED, MOST_EVALUATED, Sample, Split, filled
from slacc.evaluation.statistics import (
    ALL_COVARIATES,
    SITE,
    Hypotheses,
    covariate_p_values,
    mdmr,
    mean_f,
    median_f,
    null_median,
    site_accuracy,
    site_residuals,
    strongest_edges,
    variance_f,
)
from slacc.kinds import (
    COUNTS,
    COVARIANCE,
    FISHER_Z,
    MATRIX_LOG,
    REPRESENTATIONS,
    SPARSE,
    SPECTRAL,
    space_of,
)
from slacc.model.checks.scans import mean_of
from slacc.model.design import Design
from slacc.model.estimator import SLACC, options_of
from slacc.model.harmonizer import Harmonizer, fit_companion, fit_representation
from slacc.model.splits import shuffled_sites
from slacc.model.state import Fitted, fit_state

_ALPHA = 0.05

_COLUMNS = ["representation", "method", "split", "metric", "value"]


def as_modelled(
    split: Split, sample: Sample, space: str, template: SLACC, shuffled: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Run the paper's comparison on one split of modelled values.

    Returns the rows of the summary, and a record of how the fit converged. With `shuffled`, the
    comparison is repeated with shuffled site labels.
    """
    train, test = sample.rows(~split.held_out(sample)), sample.rows(split.evaluated(sample))
    methods = Methods.fit(template, train)
    tables = [compare(methods, test, split.draw)]
    labels = {"representation": space, "split": split.number}
    notes = methods.fitted.notes
    fit = {"converged": notes.converged, "n_patterns": template.n_patterns, "n_iter": notes.n_iter}
    del methods
    if shuffled:
        tables.append(compare_shuffled(template, train, test, split.draw))
    table = pd.concat(tables).assign(**labels)[_COLUMNS]
    return table, labels | fit


def as_written(
    split: Split, study: Sample, templates: dict[str, SLACC], valid: bool
) -> pd.DataFrame:
    """Evaluate the output matrices on one split. `study` holds packed matrices."""
    table = judge_split(study, split.held_out(study), templates, valid, split.draw)
    # Spectral has no modelled space of its own, so these values also fill its unprefixed metrics.
    own = table[table["representation"].map(space_of) != table["representation"]]
    plain = own.assign(metric=own["metric"].str.removeprefix(PREFIX))
    return pd.concat([table, plain]).assign(split=split.number)[_COLUMNS]


@dataclass(frozen=True)
class Methods:
    """The methods of the paper's comparison, fitted to the same training scans."""

    fitted: Fitted
    design: Design
    harmonizers: dict[str, Callable[[Sample], Floats]]

    @classmethod
    def fit(cls, template: SLACC, train: Sample) -> "Methods":
        """Fit each method to modelled values."""
        options = options_of(template).for_patterns(harmonization="pooled")
        pooled = fit_state(train.inputs(), options)
        paper = pooled.with_options(harmonization="paper")
        design = pooled.design.kept()
        compared = train.at_most(MOST_COMPARED, np.ones(len(train.sites), bool), seed=0)
        harmonizers = {
            "raw": lambda sample: sample.edges,
            "combat": fit_combat(train.rows(compared) if not compared.all() else train, design),
            "slacc-paper": lambda sample: paper.harmonize(sample.inputs()),
            "slacc-pooled": lambda sample: pooled.harmonize(sample.inputs()),
        }
        return cls(pooled, design, harmonizers)


def compare(methods: Methods, test: Sample, seed: int) -> pd.DataFrame:
    """Evaluate each method on the test scans, with a row for each method and metric."""
    test = test.rows(test.one_each(seed))
    hypotheses = Hypotheses.of(test.sites, test.covariates, methods.design)
    rows = [
        (method, metric, value)
        for method, harmonize in methods.harmonizers.items()
        for metric, value in _paper_metrics(harmonize(test), test, hypotheses, seed).items()
    ]
    return pd.DataFrame(rows, columns=["method", "metric", "value"])


def compare_shuffled(template: SLACC, train: Sample, test: Sample, seed: int) -> pd.DataFrame:
    """Compare the methods after shuffling the site labels, which leaves no true site effect.

    Any site effect that is found then was created by the method.
    """
    rng = np.random.default_rng(seed)
    train, test = (
        replace(part, sites=shuffled_sites(part.sites, rng, part.subjects))
        for part in (train, test)
    )
    participants = pd.Series(train.participants).groupby(train.sites).nunique()
    if participants.min() < 2 or not set(test.sites) <= set(participants.index):
        # A site that had only travelling subjects may be lost, as each of them now has one site.
        return pd.DataFrame(columns=["method", "metric", "value"])
    table = compare(Methods.fit(template, train), test, seed)
    return table.assign(metric="shuffled_" + table["metric"])


def judge_split(
    study: Sample, held_out: Flags, templates: dict[str, SLACC], valid: bool, seed: int
) -> pd.DataFrame:
    """Fit and evaluate every method on one split, with a row for each metric.

    Parameters
    ----------
    study : Sample
        All scans, as packed matrices.
    held_out : ndarray of bool, of shape (n_scans,)
        The scans to evaluate. The methods are fitted to the others.
    templates : dict of SLACC
        An unfitted estimator for each representation. The rows of the other methods are repeated
        for each representation.
    valid : bool
        Whether each result is replaced by the nearest correlation matrix.
    seed : int
        Seed of the subsamples and of the classifiers' folds.
    """
    first = next(iter(templates))
    train, test = study.rows(~held_out), study.rows(study.at_most(MOST_EVALUATED, held_out, seed))
    design = Design.learn(
        templates[first].formula, train.covariates, templates[first].remove
    ).kept()
    raw = _harmonized_entries(test, first)
    compared = _harmonized_entries(study.rows(study.at_most(MOST_COMPARED, ~held_out, seed)), first)
    shared = {
        method: written_metrics(edges, raw, first, design, seed)
        for method, edges in _comparators(compared, raw, first, design)
    }
    del compared
    rows = []
    for representation, model in _fit_representations(templates, train).items():
        written = Harmonizer(model, representation, valid=valid).packed(test.edges, test.labels)
        edges = _harmonized_entries(replace(test, edges=written), first).edges
        name = f"slacc-{model.options.harmonization}"
        own = {name: written_metrics(edges, raw, first, design, seed)}
        for method, found in (shared | own).items():
            rows += [(representation, method, PREFIX + key, v) for key, v in found.items()]
    return pd.DataFrame(rows, columns=["representation", "method", "metric", "value"])


def written_metrics(
    edges: Floats, raw: Sample, representation: str, design: Design, seed: int
) -> dict[str, float]:
    """Compute all metrics of harmonized edges, which are in the units of the input.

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
        found |= count_metrics(edges, raw.edges)
    if representation == SPARSE:
        found["zeros_filled"] = count_metrics(edges, raw.edges)["zeros_filled"]

    after = replace(raw, edges=scale.to_values(edges))
    if not chosen.all():
        found["discriminability"] = discriminability(after)
    strong = strongest_edges(mean_of(raw.edges, has_missing=True))
    raw = raw.rows(chosen)
    values = after.edges[chosen]
    present = without_absent(values, raw.edges, representation)
    tested = present[:, tested_edges(raw.edges, representation)]
    before = replace(raw, edges=scale.to_values(raw.edges))
    hypotheses = Hypotheses.of(raw.sites, raw.covariates, design)
    found = _paper_metrics(values, before, hypotheses, seed, tested) | found
    found["strong_f"] = median_f(mean_f(present[:, strong], raw.sites))
    found |= {"scans": len(raw.sites), "null_f": null_median(raw.sites)}
    if representation in REPRESENTATIONS:
        found |= correlation_metrics(replace(raw, edges=edges[chosen]), hypotheses, seed)
    return found


def significant_share(p_values: Floats) -> float:
    """Return the proportion of p-values below 0.05, among those that are not missing."""
    tested = p_values[~np.isnan(p_values)]
    return float((tested < _ALPHA).mean()) if tested.size else float("nan")


def unpacked(scans: Sample) -> Sample:
    """Drop the diagonal from packed matrices."""
    rows, columns = Layout.of_edges(scans.edges.shape[1], diagonal=True).pairs
    return replace(scans, edges=scans.edges[:, rows != columns])


def _paper_metrics(
    edges: Floats, raw: Sample, hypotheses: Hypotheses, seed: int, tested: Floats | None = None
) -> dict[str, float]:
    """Compute the paper's metrics. The two F statistics are of `tested`, or else of `edges`."""
    complete = filled(edges)
    some = edges if tested is None else tested
    distances = mdmr(complete, hypotheses)
    accuracy, chance = site_accuracy(complete, raw.sites, seed, raw.subjects)
    values = {
        "mean_f": median_f(mean_f(some, raw.sites)),
        "variance_f": median_f(variance_f(some, raw.sites)),
        "site_accuracy": accuracy,
        "site_chance": chance,
        "site_r2": distances.loc[SITE, "r2"],
        "individual_r": _individual_r(edges, raw),
    }
    for term, p_values in covariate_p_values(complete, hypotheses).items():
        suffix = "" if term == ALL_COVARIATES else f":{term}"
        values[f"pseudo_f{suffix}"] = distances.loc[term, "pseudo_f"]
        values[f"significant_edges{suffix}"] = significant_share(p_values)
    return {name: float(value) for name, value in values.items()}


def _individual_r(edges: Floats, raw: Sample) -> float:
    """Correlate each scan's deviations from its site mean before and after, and average."""
    before, after = (site_residuals(values, raw.sites)[2] for values in (raw.edges, edges))
    lengths = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
    return float(pd.Series((before * after).sum(axis=1)).div(lengths).mean())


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


def _harmonized_entries(scans: Sample, representation: str) -> Sample:
    """Keep the entries of packed matrices that are harmonized."""
    return scans if representation == COVARIANCE else unpacked(scans)


def _fit_representations(templates: dict[str, SLACC], train: Sample) -> dict[str, Fitted]:
    """Fit the model of each representation. The spectral model also serves Fisher z."""
    models = {}
    for name, template in templates.items():
        if name == MATRIX_LOG:
            models[name] = fit_companion(options_of(template), train.edges, train.labels)
        elif name != FISHER_Z or SPECTRAL not in templates or template.remove:
            models[name] = fit_representation(options_of(template), train.edges, train.labels, name)
    return {name: models.get(name) or models[SPECTRAL].without_measure() for name in templates}


def _comparators(
    train: Sample, test: Sample, representation: str, design: Design
) -> Iterator[tuple[str, Floats]]:
    """Yield the name of each other method, and the test scans' edges after that method."""
    yield "raw", test.edges
    if representation in (*REPRESENTATIONS, COVARIANCE):
        yield "riemann", fit_riemann(train, covariances=representation == COVARIANCE)(test)
    scale = Scale.of(representation)
    train, test = (replace(part, edges=scale.to_values(part.edges)) for part in (train, test))
    combat = fit_combat(train, design)
    yield "combat", scale.from_values(combat(test))
    yield "covbat", scale.from_values(fit_covbat(train, design, combat)(test))
