"""Compute each scan's scores on any patterns, test them, and tabulate both.

The scores are least-squares estimates from the scan's own edges. Unlike the model's posterior
scores, they are not shrunk towards a site's mean or a covariate's prediction, so they can be tested
against both, just as an edge is. A pattern that was fitted to noise leans towards the covariates of
its own fit, which would give about 17% false positives; see `variance_inflation`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc._storage import row_blocks
from slacc._utils import Floats, Integers
from slacc.checking import Allow, checking, flag_all
from slacc.exceptions import InputError, listed
from slacc.formats.tables import write_tsv
from slacc.inference.consensus import Consensus, repeat_one_another
from slacc.inference.contrasts import Choices, Contrast, contrasts, families_in, tabulated, together
from slacc.inference.edges import Analysis, of_study, with_families_apart
from slacc.inference.sandwich import LinearModel, Units, View
from slacc.model.data import Observations
from slacc.model.design import formula_of
from slacc.model.inputs import Inputs
from slacc.model.posterior import least_squares, unit_columns
from slacc.model.state import Fitted
from slacc.study.study import Study

if TYPE_CHECKING:
    from slacc.harmonizing.estimator import SLACC

Tables = dict[str, pd.DataFrame]  # The keys are file names.

MODEL_TABLES = ("patterns.tsv", "scores.tsv", "associations.tsv")
STABLE_TABLES = tuple(f"stable_{name}" for name in (*MODEL_TABLES, "selection.tsv", "summary.tsv"))
_COLUMNS = ["pattern", "term", "effect", "low", "high", "p", "q", "contrast"]
_COLUMNS += ["statistic", "df_effect", "df_error", "standardized"]

_LEAST_OBSERVED = 0.2  # of a pattern's squared edges
# These were fitted to the variance of null t statistics in the paper's Simulation 1.
_EXCESS_AT_CHANCE = 0.55
_MOST_EXCESS = 2.0
# A pattern keeps this cosine with itself after its loadings were rounded in a table.
_SAME_COSINE = 0.99


def associations(
    model: "SLACC | Consensus",
    X: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    families: ArrayLike | None = None,
    patterns: Consensus | ArrayLike | None = None,
    between: Sequence[str] = (),
    within: Sequence[str] = (),
    reference: Mapping[str, object] | None = None,
    pairwise: bool = False,
    allow: Allow = None,
) -> pd.DataFrame:
    """Test each pattern for an association with each term of the model's formula.

    The least-squares scores of each pattern are regressed on site and all terms. The tests stay
    valid with unequal variances, with repeated scans and with relatives.

    Parameters
    ----------
    model : SLACC or Consensus
        A fitted estimator, or the result of `consensus_patterns` for a fitted estimator.
    X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
        Connectivity matrices, or their lower triangles, as they were given to `fit`. Do not
        harmonize them first, because site is a term of the regression.
    sites : array-like of shape (n_scans,), default=None
        Site or scanner of each scan. It is required if the model was fitted to several sites,
        unless the model's `site_column` names a column of `X`.
    covariates : DataFrame with n_scans rows, default=None
        The columns that the model's formula uses.
    subjects : array-like of shape (n_scans,), default=None
        Participant of each scan. If None, each scan is from a different participant.
    families : array-like of shape (n_scans,), default=None
        Family of each scan's participant, or a missing value for one without relatives. If None, a
        column of `covariates` with a name such as `family_id` is used.
    patterns : Consensus or array-like of shape (n_regions, n_patterns), default=None
        Patterns to test. If None, those of `model` are tested. Their order, sign and length do not
        change any p-value.
    between, within : sequence of str, default=()
        Terms to estimate between participants, or within them. By default, a term that changes
        between the scans of enough participants is estimated within them.
    reference : dict, default=None
        The level of a category that the others are compared with, such as {"group": "control"}.
    pairwise : bool, default=False
        Whether to compare every pair of a category's levels.
    allow : str or sequence of str, default=None
        Stops to override, such as "values=age".

    Returns
    -------
    table : DataFrame
        One row for each pattern and term, with these columns:

        - `pattern`, `term`: what is tested. Patterns are numbered from 1.
        - `effect`, `low`, `high`: the effect on the score, and its 95% confidence interval.
        - `p`: the two-sided p-value, not corrected.
        - `q`: the false discovery rate (Benjamini-Hochberg) over the patterns and the comparisons
          of that term.
        - `contrast`: what the effect measures, such as "per unit" or "M - F".
        - `statistic`, `df_effect`, `df_error`, `standardized`: as in `edge_associations`.

        A term of several columns has a joint `p` and no effect. Further rows then give each level
        of a category, as `group[B]`, or the linear trend of a spline, as `age`.

    See Also
    --------
    consensus_patterns : Find the patterns that replicate, which are the best ones to test.

    Notes
    -----
    Each term is tested after site and all terms that are not built on it (type II), with
    cluster-robust standard errors (CR2). A weak pattern leans towards the covariates that it was
    fitted with, so the intervals of the model's own patterns are widened to allow for that.

    Examples
    --------
    >>> from slacc import SLACC, associations, simulate
    >>> data = simulate(60, random_state=0)
    >>> labels = {"sites": data.sites, "covariates": data.covariates}
    >>> model = SLACC(5).fit(data.connectomes, **labels)
    >>> table = associations(model, data.connectomes, **labels)
    >>> list(table.columns[:8])
    ['pattern', 'term', 'effect', 'low', 'high', 'p', 'q', 'contrast']
    """
    from slacc.harmonizing.estimator import inputs_for, state_of  # scikit-learn is slow to import.

    estimator = model.model if isinstance(model, Consensus) else model
    patterns = model if patterns is None and isinstance(model, Consensus) else patterns
    options, inputs = inputs_for(estimator, X, sites, covariates, subjects)
    fitted = state_of(estimator)
    formula = formula_of(fitted.design.terms)
    loadings = fitted.parameters.patterns if patterns is None else _checked(patterns, inputs)
    inputs, families = with_families_apart(options.modelled(inputs), formula, families)
    with checking(allow):
        flag_all(of_study(inputs, formula))
        choices = Choices(between, within, reference, pairwise)
        terms = Analysis(inputs, formula, families, choices).terms if formula else []
        return _tested(fitted, inputs, loadings, terms)[1]


def pattern_scores(model: Fitted, inputs: Inputs, patterns: Floats) -> Floats:
    """Return the least-squares scores of transformed inputs, of shape (n_scans, n_patterns).

    A score is NaN where most of that pattern's edges are missing from the scan.
    """
    n_scans = len(inputs.edges)
    if not patterns.size:
        return np.empty((n_scans, 0))
    # A fit may spend two patterns on one wild edge. They then share its value equally.
    own = np.array_equal(patterns, model.parameters.patterns)
    if not own and repeat_one_another(patterns, inputs.layout):
        raise InputError("The patterns repeat one another, so their scores are not identifiable.")
    # Patterns of very different lengths would make the least squares ill-conditioned.
    lengths = np.linalg.norm(patterns, axis=0)
    data = Observations.of(inputs, model.mean, np.zeros(n_scans, int), 1, np.empty((n_scans, 0)))
    scores = least_squares(data, patterns / lengths) / lengths**2
    if inputs.has_missing:
        weights = inputs.layout.outer(patterns) ** 2
        for rows, block in row_blocks(inputs.edges):
            observed = ~np.isnan(block) @ weights / weights.sum(axis=0)
            scores[rows][observed < _LEAST_OBSERVED] = np.nan
    return scores


def variance_inflation(model: Fitted, inputs: Inputs, patterns: Floats, scores: Floats) -> Floats:
    """Return the factor by which the variance of each pattern's effects is multiplied.

    It is 1, unless the model has that pattern too. `scores` are those of the model's own patterns.
    A pattern that is fitted to noise raises the log-likelihood by about n_regions. One that raises
    it five times as much gets 1.02.
    """
    own = model.parameters.patterns
    cosines = np.abs(unit_columns(own).T @ unit_columns(patterns))
    inverse = np.linalg.pinv(inputs.layout.gram(own), hermitian=True)
    noise = model.parameters.noise_variances.mean() * inverse.diagonal()
    ratios = np.maximum(np.ma.masked_invalid(scores).var(axis=0).filled(0) / noise, 1 + 1e-3)
    gains = model.notes.sample_size / 2 * (ratios - 1 - np.log(ratios))
    factors = 1 + np.minimum(_EXCESS_AT_CHANCE * (len(own) / gains) ** 2, _MOST_EXCESS)
    return np.where(cosines.max(axis=0) >= _SAME_COSINE, factors[cosines.argmax(axis=0)], 1)


def _tested(
    model: Fitted, inputs: Inputs, patterns: Floats, terms: Sequence[Contrast]
) -> tuple[Floats, pd.DataFrame]:
    """Return the scores of some patterns, and the table of their tests."""
    scores = pattern_scores(model, inputs, patterns)
    if not (terms and scores.size):
        return scores, pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[2:7], float))
    own = model.parameters.patterns
    own_scores = scores if patterns is own else pattern_scores(model, inputs, own)
    factors = variance_inflation(model, inputs, patterns, own_scores)

    def tests(term: Contrast) -> pd.DataFrame:
        found = term.model.estimate(scores)
        part = replace(found, variance=found.variance * factors).table(term.unit)
        meaning = f"{term.meaning}, {term.estimated}" if term.within_share else term.meaning
        return part.assign(pattern=part.index + 1, term=term.term, contrast=meaning)

    parts = [tabulated(map(tests, each)) for each in together(terms)]
    table = pd.concat(parts).sort_values("pattern", kind="stable", ignore_index=True)
    return scores, table[_COLUMNS]


def site_links(model: Fitted, inputs: Inputs, scores: Floats, units: Units) -> pd.DataFrame:
    """Test whether each pattern's scores differ between sites, after the covariates.

    A participant's scans at one site are averaged. `site_share` is the partial R^2 of site. All is
    NaN if there is only one site.
    """
    if not (units.site.any() and scores.size):
        return pd.DataFrame(np.nan, range(scores.shape[1]), ["site_share", "site_f", "site_p"])
    covariates = model.design.matrix(inputs.covariates)
    sites = units.site[:, None] == np.arange(1, units.site.max() + 1)
    columns = unit_columns(np.c_[np.ones(len(sites)), covariates - covariates.mean(), sites])
    at_site = replace(units, participant=units.participant * (sites.shape[1] + 1) + units.site)
    tested = np.eye(columns.shape[1])[:, -sites.shape[1] :]
    found = LinearModel(View(at_site, False, columns[:, :0]), columns, tested, 0.5).estimate(scores)
    return pd.DataFrame({"site_share": found.share, "site_f": found.f, "site_p": found.p})


def model_tables(model: Fitted, inputs: Inputs, study: Study) -> Tables:
    """Tabulate the loadings, scores and associations of a model's patterns, numbered from 1.

    `inputs` holds the modelled values of the study.
    """
    return _tables(model, inputs, model.parameters.patterns, study, "", None)


def stable_tables(
    model: Fitted, stable: Consensus, inputs: Inputs, study: Study, analysis: Analysis | None = None
) -> Tables:
    """Tabulate the stable patterns. They are not the model's own, so they are numbered from S1.

    They are tested for the terms of the `analysis`, or else for those of the model's formula.
    """
    tables = _tables(model, inputs, stable.patterns, study, "S", analysis)
    scores = tables["scores.tsv"].filter(regex="^pattern_").to_numpy(float)
    links = site_links(model, inputs, scores, analysis.units if analysis else _units(inputs, study))
    cosines = np.abs(model.parameters.patterns.T @ stable.patterns)
    summary = {
        "pattern": [f"S{number + 1}" for number in links.index],
        "stability": stable.stability,
        "method": stable.method,
        "regions": np.count_nonzero(stable.patterns, axis=0),
        "nearest_model_pattern": cosines.argmax(axis=0) + 1,
        "cosine": cosines.max(axis=0),
    }
    effects = tables["associations.tsv"]
    effects["pattern"] = [f"S{number}" for number in effects["pattern"]]
    tables["selection.tsv"] = loadings_table(stable.selection, study.regions, "S")
    tables["summary.tsv"] = pd.DataFrame(summary).join(links)
    return {f"stable_{name}": table for name, table in tables.items()}


def loadings_table(patterns: Floats, regions: Sequence[str], letter: str = "") -> pd.DataFrame:
    """Make a table with a row for each region. `letter` goes before each pattern's number."""
    names = [f"pattern_{letter}{number + 1}" for number in range(patterns.shape[1])]
    return pd.DataFrame(patterns, pd.Index(regions, name="region"), names).reset_index()


def write_tables(tables: Tables, folder: Path, order: Integers | None = None) -> None:
    """Write each table under its name. `order` sorts the rows of the tables of scores."""
    for name, table in tables.items():
        reordered = order is not None and name.endswith("scores.tsv")
        write_tsv(table.iloc[order] if reordered else table, folder / name)


def _tables(
    model: Fitted, inputs: Inputs, patterns: Floats, study: Study, letter: str, of: Analysis | None
) -> Tables:
    """Make the tables of loadings, scores and associations for one set of patterns."""
    terms = of.terms if of else contrasts(model.design, inputs.covariates, _units(inputs, study))
    scores, tests = _tested(model, inputs, patterns, terms)
    loadings = loadings_table(patterns, study.regions, letter)
    scans = study.included.table().loc[:, :"site"]  # These columns identify each scan.
    scans = scans.join(pd.DataFrame(scores, columns=loadings.columns[1:]))
    return {"patterns.tsv": loadings, "scores.tsv": scans, "associations.tsv": tests}


def _units(inputs: Inputs, study: Study) -> Units:
    """Index the scans, with the families that the study's table names."""
    return Units.of(inputs, families_in(study.included.cells, study.subjects, study.covariates))


def _checked(patterns: Consensus | ArrayLike, inputs: Inputs) -> Floats:
    """Check the patterns that a user gave, and return them with shape (n_regions, n_patterns)."""
    given = patterns.patterns if isinstance(patterns, Consensus) else patterns
    if isinstance(given, pd.DataFrame):  # as read from patterns.tsv
        given = given.drop(columns="region", errors="ignore")
    array = np.asarray(given)
    size = inputs.layout.n_regions
    if array.dtype.kind in "OU" or array.shape[:-1] != (size,) or not np.isfinite(array).all():
        got = f"{type(given).__name__} of shape {array.shape}"
        raise InputError(f"patterns must be finite numbers of shape ({size}, K), got {got}.")
    if (empty := np.count_nonzero(array, axis=0) < 2 - inputs.layout.diagonal).any():
        raise InputError(f"The pattern {listed(np.flatnonzero(empty) + 1)} has no edge.")
    return array.astype(float)
