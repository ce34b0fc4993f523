"""Compare the harmonization methods on held-out participants.

Each method is measured twice. The paper's comparison evaluates the modelled values, such as Fisher
z. The metrics that begin with "written_" evaluate the matrices that a user receives, after the
inverse transform, and more methods have them. `evaluate_split` gives one split's rows of
summary.tsv. Its two parts, `evaluate_others` and `evaluate_slacc`, need nothing from each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from slacc._storage import from_scans, on_disk
from slacc._utils import Flags, Floats
from slacc.checking import holding
from slacc.evaluation.baselines import ComBat, fit_combat, fit_covbat, fit_riemann
from slacc.evaluation.metrics import (
    PREFIX,
    Evaluated,
    of_the_paper,
    paper_metrics,
    unpacked,
    written_metrics,
)
from slacc.evaluation.statistics import UNCHANGED, Hypotheses, Scale, rounded
from slacc.harmonizing.harmonizer import Harmonizer, fit_for_matrices
from slacc.kinds import COVARIANCE, FISHER_Z, REPRESENTATIONS, SPECTRAL, space_of
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import MOST_COMPARED, Split, at_most, shuffled_sites
from slacc.model.state import Fitted, fit_state

_COLUMNS = ["representation", "method", "split", "metric", "value"]

_Harmonizers = dict[str, Callable[[Sample], Floats]]  # by method
_Metrics = dict[str, dict[str, float]]  # by method, and then by name


class Part(NamedTuple):
    """What `evaluate_others` or `evaluate_slacc` finds in one split."""

    rows: pd.DataFrame  # of summary.tsv
    fits: list[dict[str, Any]]  # the rows of fits.tsv
    models: dict[str, Any]  # by modelled space: ComBat, or else SLACC


def evaluate_split(
    split: Split,
    scans: Sample,
    modelled: dict[str, Sample],
    templates: dict[str, ModelOptions],
    valid: bool,
    shuffled: bool = False,
) -> Evaluated:
    """Return one split's metrics, and a record of how its fit converged in each modelled space.

    `modelled` holds the values of the `scans` in each space, and `templates` the options of each
    representation. With `valid`, SLACC's results are replaced by the nearest correlation matrices.
    With `shuffled`, the paper's comparison is repeated with shuffled site labels.
    """
    others = evaluate_others(split, scans, modelled, templates).rows
    own = evaluate_slacc(split, scans, modelled, templates, valid, shuffled)
    return pd.concat([others, own.rows], ignore_index=True), own.fits


@holding()  # The study has been checked as a whole.
def evaluate_others(
    split: Split, scans: Sample, modelled: dict[str, Sample], templates: dict[str, ModelOptions]
) -> Part:
    """Fit and measure the other methods. Their rows are repeated for each representation."""
    first, options = next(iter(templates.items()))
    train, evaluated, seed = ~split.held_out(scans), split.evaluated(scans), split.draw
    design = Design.learn(options.formula, scans.covariates[train], options.remove).kept()
    compared = at_most(scans, MOST_COMPARED, train, seed)
    raw = rounded(harmonized_entries(scans, first, evaluated), first)
    methods = comparators(harmonized_entries(scans, first, compared), first, design)
    combat = cast(ComBat, methods["combat"])
    written = {
        method: written_metrics(methods.pop(method)(raw), raw, first, design, seed)
        for method in list(methods)
    }
    del raw
    tables = [_written_rows(name, split, written) for name in templates]
    combats = {}
    for space, values in modelled.items():
        if space == FISHER_Z:  # The correlations have just been measured on that scale.
            combats[space] = replace(combat, scale=UNCHANGED)
            found = {method: of_the_paper(written[method]) for method in ("raw", "combat")}
        else:
            combats[space] = fit_combat(values.rows(compared), design)
            test = rounded(values.rows(evaluated), space)
            found = compare(_paper_comparators(combats[space]), design, test, seed)
        tables.append(_rows(space, split, found))
    return Part(pd.concat(tables), [], combats)


@holding()
def evaluate_slacc(
    split: Split,
    scans: Sample,
    modelled: dict[str, Sample],
    templates: dict[str, ModelOptions],
    valid: bool,
    shuffled: bool = False,
) -> Part:
    """Fit and measure SLACC in each representation, and its corrections in each modelled space."""
    first = next(iter(templates))
    train, evaluated, seed = ~split.held_out(scans), split.evaluated(scans), split.draw
    training = {space: values.rows(train) for space, values in modelled.items()}
    models = fit_representations(templates, scans.rows(train), training)
    design = models[first].design.kept()
    raw = rounded(harmonized_entries(scans, first, evaluated), first)
    tables, fits = [], []
    for name, model in models.items():
        harmonizer = Harmonizer(model, name, valid=valid)
        edges = harmonizer.entries(scans.rows(evaluated), first == COVARIANCE, raw.edges.dtype)
        metrics = written_metrics(edges, raw, first, design, seed)
        tables.append(_written_rows(name, split, {f"slacc-{model.options.harmonization}": metrics}))
        del edges
    del raw
    by_space = {}
    for space, values in modelled.items():
        name = next(name for name in templates if space_of(name) == space)
        options = templates[name]
        if space == FISHER_Z and options.harmonization == "pooled" and not options.remove:
            # The model of the matrices includes that of the modelled values.
            pooled = replace(models[name].without_measure(), options=_for_corrections(options))
        else:
            pooled = fit_state(training[space].inputs(), _for_corrections(options))
        by_space[space] = pooled
        test = rounded(values.rows(evaluated), space)
        tables.append(_rows(space, split, compare(_corrections(pooled), design, test, seed)))
        fit = {"representation": space, "split": split.number, "converged": pooled.notes.converged}
        fits.append(fit | {"n_patterns": options.n_patterns, "n_iter": pooled.notes.n_iter})
        if shuffled:
            found = compare_shuffled(options, training[space], test, seed)
            tables.append(_rows(space, split, found, "shuffled_"))
    return Part(pd.concat([table for table in tables if len(table)]), fits, by_space)


def _rows(representation: str, split: Split, found: _Metrics, prefix: str = "") -> pd.DataFrame:
    """Give each method's metrics a row of the summary."""
    rows = [
        (representation, method, split.number, prefix + metric, value)
        for method, metrics in found.items()
        for metric, value in metrics.items()
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _written_rows(name: str, split: Split, found: _Metrics) -> pd.DataFrame:
    """Prefix the metrics. Spectral has no modelled space, so it repeats them without the prefix."""
    prefixes = [PREFIX] if space_of(name) == name else [PREFIX, ""]
    return pd.concat([_rows(name, split, found, prefix) for prefix in prefixes])


@dataclass(frozen=True)
class Methods:
    """The methods of the paper's comparison, fitted to the same training scans."""

    fitted: Fitted
    combat: ComBat

    @classmethod
    def fit(cls, options: ModelOptions, train: Sample) -> "Methods":
        """Fit each method to modelled values."""
        fitted = fit_state(train.inputs(), _for_corrections(options))
        compared = train.rows(at_most(train, MOST_COMPARED, True, seed=0))
        return cls(fitted, fit_combat(compared, fitted.design.kept()))

    @property
    def design(self) -> Design:
        return self.combat.design

    @property
    def harmonizers(self) -> _Harmonizers:
        return _paper_comparators(self.combat) | _corrections(self.fitted)


def _for_corrections(options: ModelOptions) -> ModelOptions:
    """Return the options of a fit to modelled values that serves both corrections."""
    return options.for_patterns(harmonization="pooled")


def _corrections(pooled: Fitted) -> _Harmonizers:
    fits = {"slacc-paper": pooled.with_options(harmonization="paper"), "slacc-pooled": pooled}
    return {method: partial(_harmonized, fitted) for method, fitted in fits.items()}


def _paper_comparators(combat: ComBat) -> _Harmonizers:
    return {"raw": lambda sample: sample.edges, "combat": combat}


def compare(harmonizers: _Harmonizers, design: Design, test: Sample, seed: int) -> _Metrics:
    """Compute the paper's metrics for each method, on one scan of each test participant."""
    test = test.rows(test.one_each(seed))
    hypotheses = Hypotheses.of(test.sites, test.covariates, design)
    return {
        method: paper_metrics(harmonize(test), test, hypotheses, seed)
        for method, harmonize in harmonizers.items()
    }


def compare_shuffled(options: ModelOptions, train: Sample, test: Sample, seed: int) -> _Metrics:
    """Compare the methods after shuffling the site labels, which leaves no true site effect.

    Any site effect that is found then was created by the method.
    """
    rng = np.random.default_rng(seed)
    train, test = shuffled_sites(train, rng), shuffled_sites(test, rng)
    participants = pd.Series(train.participants).groupby(train.sites).nunique()
    if participants.min() < 2 or not set(test.sites) <= set(participants.index):
        # A site that had only travelling subjects may be lost, as each of them now has one site.
        return {}
    methods = Methods.fit(options, train)
    return compare(methods.harmonizers, methods.design, test, seed)


def comparators(train: Sample, representation: str, design: Design) -> _Harmonizers:
    """Fit each of the other methods to `harmonized_entries`. They keep the units of the input."""
    methods: _Harmonizers = {"raw": lambda sample: sample.edges}
    coarse = rounded(train, representation)
    if representation in (*REPRESENTATIONS, COVARIANCE):
        methods["riemann"] = fit_riemann(coarse, covariances=representation == COVARIANCE)
    combat = fit_combat(train, design, Scale.of(representation))
    return methods | {"combat": combat, "covbat": fit_covbat(coarse, combat)}


def harmonized_entries(scans: Sample, representation: str, chosen: Flags) -> Sample:
    """Keep the entries of the chosen packed matrices that are harmonized."""
    return scans.rows(chosen) if representation == COVARIANCE else unpacked(scans, chosen)


def _harmonized(fitted: Fitted, sample: Sample) -> Floats:
    """Harmonize modelled values, a block of scans at a time if they are on disk."""
    if not on_disk(sample.edges):
        return fitted.harmonize(sample.inputs())
    scans = (scan for part in sample.parts() for scan in fitted.harmonize(part.inputs()))
    return from_scans(scans, sample.edges, sample.edges.shape)


def fit_representations(
    templates: dict[str, ModelOptions], train: Sample, modelled: dict[str, Sample]
) -> dict[str, Fitted]:
    """Fit the model of each representation. The spectral model also serves Fisher z."""
    models = {}
    for name, options in templates.items():
        if name != FISHER_Z or SPECTRAL not in templates or options.remove:
            values = modelled[space].edges if (space := space_of(name)) in modelled else None
            models[name] = fit_for_matrices(options, train, name, values)
    return {name: models.get(name) or models[SPECTRAL].without_measure() for name in templates}
