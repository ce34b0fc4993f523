"""Test each edge, or any other outcomes, against each term of a formula, with site in the model.

The command, the workflow and Python all do this with an `Analysis`. The last functions check that
the study can bear its tests.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, product
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from slacc import limits
from slacc._storage import read_edges
from slacc._utils import Floats, Integers, progress_bar
from slacc.checking import Allow, checking, finding, flag, flag_all
from slacc.checks.covariates import informative_columns
from slacc.checks.scans import ScanSummaries, unlike_sites
from slacc.checks.study import of_table
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, cause_of, listed
from slacc.inference import permutations
from slacc.inference.contrasts import (
    MOST_COLUMNS,
    Choices,
    Contrast,
    contrasts,
    families_in,
    tabulated,
    together,
)
from slacc.inference.sandwich import Units
from slacc.model.design import Design, needed_columns, variables
from slacc.model.formula import Term
from slacc.model.inputs import Inputs
from slacc.model.options import check_whole_number

# The other findings about a table concern the learning of sites.
_ABOUT_VALUES = ("values", "spelling", "coding", "categories", "identifier", "few")

_REPEATS = {"session", "ses", "run", "visit", "wave", "timepoint"}
_MOST_LEVELS = 10  # of a category that may be a confounder
_SAME = 0.99  # the rank correlation of two columns that measure one thing
# The chance of a note about a term, if no column differs with it. Motion is a known confounder.
_CHANCE = {True: 1e-3, False: 1e-4}

_BLOCK = 1024  # effects; it is fixed, so that rounding does not depend on the number of jobs


def edge_associations(
    X: ArrayLike,
    *,
    sites: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    subjects: ArrayLike | None = None,
    families: ArrayLike | None = None,
    formula: str | None = None,
    between: Sequence[str] = (),
    within: Sequence[str] = (),
    reference: Mapping[str, object] | None = None,
    pairwise: bool = False,
    n_permutations: int = 5000,
    random_state: int | None = 0,
    regions: Sequence[str] | None = None,
    n_jobs: int = 1,
    verbose: bool = False,
    allow: Allow = None,
) -> pd.DataFrame:
    """Test each edge for an association with each term of a formula, with site in the model.

    Parameters
    ----------
    X : array-like of shape (n_scans, n_regions, n_regions) or (n_scans, n_edges)
        Connectivity matrices, or their lower triangles in the order (1,0), (2,0), (2,1), ...
        They are tested as given, so take the Fisher z of correlations first if you want it.
        NaN marks a missing edge; each edge is tested in the scans that have it. Edge vectors
        may be memory-mapped, and are then read a block at a time.
    sites : array-like of shape (n_scans,), default=None
        Site or scanner of each scan. If None, all scans come from one site.
    covariates : DataFrame with n_scans rows, default=None
        The columns that the formula names. At least one is needed.
    subjects : array-like of shape (n_scans,), default=None
        Participant of each scan. Give it if anyone has several scans.
    families : array-like of shape (n_scans,), default=None
        Family of each scan's participant, or a missing value for one without relatives. If None, a
        column of `covariates` with a name such as `family_id` is used.
    formula : str, default=None
        The terms to test, such as "age + diagnosis". Leave site out. If None, each column of
        `covariates` is a term.
    between, within : sequence of str, default=()
        Terms to estimate between participants, or within them. By default, a term that changes
        between the scans of enough participants is estimated within them.
    reference : dict, default=None
        The level of a category that the others are compared with, such as {"group": "control"}.
        By default, it is the first in sorted order.
    pairwise : bool, default=False
        Whether to compare every pair of a category's levels.
    n_permutations : int, default=5000
        Number of random sign flips for `p_fwe`, up to 100,000. With 0, `p_fwe` is NaN.
    random_state : int or None, default=0
        Seed of the sign flips.
    regions : sequence of n_regions names, default=None
        Labels for `region_1` and `region_2`. If None, the regions are numbered from 1.
    n_jobs : int, default=1
        Number of threads; -1 is one for each core. It does not change the result.
    verbose : bool, default=False
        Whether to show a progress bar.
    allow : str or sequence of str, default=None
        Stops to override, such as "values=age".

    Returns
    -------
    table : DataFrame
        A row for each term and edge: all edges of the first term in their order, then the next.

        - `term`, `region_1`, `region_2`: what is tested.
        - `effect`, `low`, `high`: the regression coefficient and its 95% interval. It is per unit
          of a number, or a category's level less the reference level.
          `table.attrs["contrasts"]` says which for each term, and `table.attrs["estimated"]` says
          whether it was estimated within participants or between them.
        - `p`: the two-sided p-value, not corrected.
        - `q`: Benjamini and Hochberg's false discovery rate, over all edges and all comparisons
          between the levels of that term.
        - `p_fwe`: the family-wise p-value over the same tests, from the largest statistic of each
          sign flip.
        - `statistic`, `df_effect`, `df_error`: t, or a joint F, with its degrees of freedom.
        - `standardized`: the effect in residual standard deviations. It is Cohen's d for two
          levels, is per standard deviation of a number, and is Cohen's f for a joint test.

        A term of several columns has joint p-values and no effect. Further rows then give each
        level of a category, as `group[B]` or `group[C - B]`, or a spline's straight-line trend.
        An edge that does not vary within sites, or that too few scans have, is NaN.

    Notes
    -----
    Each term is estimated by least squares, after site and all terms that are not built on it
    (type II). The standard errors are cluster-robust (CR2), with families or else participants as
    the clusters, so variances may differ in any way. `p_fwe` comes from a wild bootstrap, which
    flips the signs of whole clusters' residuals.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from slacc import edge_associations
    >>> rng = np.random.default_rng(0)
    >>> covariates = pd.DataFrame({"age": rng.uniform(20, 60, 90)})
    >>> X = rng.normal(size=(90, 10))  # the 10 edges of 5 regions
    >>> X[:, 2] += 0.1 * covariates["age"]
    >>> table = edge_associations(X, sites=np.repeat(["A", "B", "C"], 30), covariates=covariates)
    >>> table.loc[table["p_fwe"] < 0.01, ["term", "region_1", "region_2"]]
      term  region_1  region_2
    2  age         3         2
    """
    if not isinstance(formula, str | None):
        raise InputError(f"formula must be text or None, got {formula!r}.")
    if not isinstance(reference, Mapping | None):
        raise InputError(f"reference must be like {{'group': 'control'}}, got {reference!r}.")
    check_whole_number("n_permutations", n_permutations, 0)
    limits.check(n_permutations, limits.PERMUTATIONS, "permutations", "n_permutations")
    check_whole_number("random_state", 0 if random_state is None else random_state, 0)
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of threads, or -1 for all, got {n_jobs!r}.")
    inputs = Inputs.of(X, sites, covariates, False, subjects, keep_missing=True)
    inputs, families = with_families_apart(inputs, formula, families)
    labels = edge_labels(inputs.layout, regions)
    with checking(allow) as checks:
        flag_all(of_study(inputs, formula))
        choices = Choices(between, within, reference, pairwise)
        analysis = Analysis(
            inputs, formula, families, choices, n_permutations, random_state, n_jobs, verbose
        )
        checks.settle()
        table = analysis.test(inputs.edges, labels, "edges").reset_index(drop=True)
    table.attrs["contrasts"] = {each.term: each.meaning for each in analysis.terms}
    table.attrs["estimated"] = {each.term: each.estimated for each in analysis.terms}
    return table


@dataclass
class Analysis:
    """The hypotheses and the sign flips of a study, which all levels of testing share.

    Making one flags the terms that cannot be tested well, and their likely confounders.
    """

    inputs: Inputs
    formula: str | None
    families: ArrayLike | None = None
    choices: Choices = field(default_factory=Choices)
    n_flips: int = 0
    seed: int | None = 0
    n_jobs: int = 1
    verbose: bool = False
    untested: Sequence[Term] = ()  # terms that are only adjusted for
    columns: pd.DataFrame | None = None  # possible confounders; by default, the covariates
    # For each term, the size of the largest component in each flip, once `test` had a threshold.
    largest: dict[str, Integers] = field(default_factory=dict)

    def __post_init__(self) -> None:
        covariates = self.inputs.covariates
        self.units = Units.of(self.inputs, self.families)
        self.design = Design.learn(self.formula, covariates)
        self.design = self.design.with_reference(self.choices.reference or {})
        if not self.design.terms:
            raise InputError("There is no term to test. Name some covariates in the formula.")
        self.contrasts = contrasts(self.design, covariates, self.units, self.choices)
        wanted = [each for each in self.contrasts if each.source not in self.untested]
        self.terms = list(_testable(wanted))
        if not self.terms:
            raise InputError(
                f"There is nothing to test: {listed(each.term for each in wanted)} does not vary "
                f"in the way that was asked for, or has more than {MOST_COLUMNS} columns."
            )
        others = covariates if self.columns is None else self.columns
        others = others.drop(columns=variables(self.design.terms), errors="ignore")
        flag_all(_of_confounders(self.terms, others))
        self.flips = permutations.SignFlips(self.units.family.max() + 1, self.n_flips, self.seed)

    def test(
        self,
        values: Floats,
        labels: pd.DataFrame,
        noun: str,
        threshold: float | None = None,
        differences: Callable[[Contrast, Floats, Floats], tuple[Floats, ...]] | None = None,
    ) -> pd.DataFrame:
        """Test each term in each column of `values`, which messages call `noun`.

        The table is indexed by that column's number, and has its row of `labels`. With a p-value
        as `threshold`, the values are edges, and those that pass it in a flip form components.
        With `SiteComparison.differences`, `p_sites` tests each term's interaction with site.
        Each correction holds for all contrasts of a term `together`.
        """

        def task(term: Contrast, block: slice) -> tuple[Any, ...]:
            outcomes = read_edges(values, block)
            found = term.model.estimate(outcomes)
            flipped = permutations.flip_effects(self.flips, found, threshold)
            flipped.passed[:, 1] += block.start
            unlike = differences(term, outcomes, found.effect)[:2] if differences else (None, None)
            advance()
            return found.table(term.unit), flipped, *unlike

        plan = [(terms, blocks_of(len(labels), terms[0].df)) for terms in together(self.terms)]
        tasks = [delayed(task)(*each) for terms, blocks in plan for each in product(terms, blocks)]
        parts = []
        bar = progress_bar(f"Testing {noun}", len(tasks), self.verbose)
        with threadpool_limits(1, user_api="blas"), bar as advance:
            results = Parallel(self.n_jobs, require="sharedmem", return_as="generator")(tasks)
            for terms, blocks in plan:
                own = islice(results, len(terms) * len(blocks))
                tests, flipped, unlike, maxima = zip(*own, strict=True)
                names = pd.DataFrame({"term": [each.term for each in terms]})
                part = names.merge(labels, "cross").join(tabulated(tests))
                # A correction should never make a result look stronger.
                p_fwe = np.maximum(permutations.family_wise_p(flipped), part["p"])
                part.insert(part.columns.get_loc("q") + 1, "p_fwe", p_fwe)
                if differences:
                    null = np.max(maxima, axis=0)
                    part["p_sites"] = permutations.permutation_p(np.concatenate(unlike), null)
                if threshold:
                    layout = self.inputs.layout
                    by_term: Any = np.split(np.array(flipped), len(terms))
                    sizes = [permutations.largest_components(layout, each) for each in by_term]
                    self.largest |= dict.fromkeys(names["term"], np.max(sizes, axis=0))
                parts.append(part.set_axis(part.index % len(labels)))
            next(results, None)  # Otherwise joblib takes the run for one that was cancelled.
        table = pd.concat(parts)
        counts = table.groupby("term", sort=False)["p"].count()
        if untested := counts.index[counts == 0].tolist():
            flag(
                "untested",
                f"The term {listed(untested)} cannot be tested in any of the {noun}: too few "
                "scans have them, or the values do not vary.",
            )
        return table


def blocks_of(width: int, n_effects: int = 1) -> list[slice]:
    """Cut `width` outcomes into the blocks that are read at one time."""
    step = max(1, _BLOCK // n_effects)
    return [slice(start, start + step) for start in range(0, width, step)]


def edge_labels(layout: Layout, regions: Sequence[str] | None) -> pd.DataFrame:
    """Name the two regions of each edge."""
    count = layout.n_regions
    names = np.arange(1, count + 1) if regions is None else np.asarray(regions)
    if names.shape != (count,):
        raise InputError(f"regions has {names.size} names, but X has {count} regions.")
    first, second = layout.pairs
    return pd.DataFrame({"region_1": names[first], "region_2": names[second]})


def with_families_apart(
    inputs: Inputs, formula: str | None, families: ArrayLike | None
) -> tuple[Inputs, ArrayLike | None]:
    """Take a column of families' ids out of the covariates, and use it unless some were given."""
    column = families_in(inputs.covariates, inputs.subjects, needed_columns(formula) or [])
    if column is not None:
        inputs = replace(inputs, covariates=inputs.covariates.drop(columns=column.name))
    return inputs, column if families is None else families


def of_study(inputs: Inputs, formula: str | None) -> Iterator[str]:
    """Find the values that look wrong, among the scans and the formula's covariates."""
    used = needed_columns(formula)
    table = inputs.covariates
    table = table if used is None else table.filter(used)
    found = of_table(table, inputs.sites, inputs.subjects, formula)
    yield from (each for each in found if cause_of(each) in _ABOUT_VALUES)
    scans = ScanSummaries.of(inputs)
    yield from scans.copies()
    yield from unlike_sites(inputs, connectomes=False)
    consequence = "It is tested with them, and the standard errors allow for its spread."
    yield from scans.outliers(scans.unusual, consequence, "unusual-tested")


def _testable(terms: Sequence[Contrast]) -> Iterator[Contrast]:
    """Flag the terms that the study cannot test well, and yield those that it can estimate."""
    for each in terms:
        if each.df > MOST_COLUMNS:
            flag(
                "untested",
                f"The term {each.term!r} has {each.df} columns, and at most {MOST_COLUMNS} are "
                "tested together. It gets no p-value, but the other terms are adjusted for it.",
            )
        elif not each.model.complete.estimable[0]:
            flag(
                "untested",
                f"The term {each.term!r} gets no p-value. {each.estimated.capitalize()}, it does "
                "not vary apart from the site and the other terms.",
            )
        elif each.model.freedom < each.model.fewest:
            flag(
                "clusters",
                f"Too few independent participants or families inform the term {each.term!r} "
                f"{each.estimated}: its test has {each.model.freedom:.1f} degrees of freedom, and "
                "needs 4. Merge its small groups, transform it if a few values are extreme, or "
                "leave it out of the formula.",
                each.term,
            )
            yield replace(each, model=replace(each.model, fewest=0.5))  # if the stop is allowed
        else:
            yield each


def _of_confounders(terms: Sequence[Contrast], others: pd.DataFrame) -> Iterator[str]:
    """Find the columns outside the formula that differ with a term, after site and the others."""
    candidates = list(_candidates(others))
    if not candidates:
        return
    names, motion, columns = (np.array(each) for each in zip(*candidates, strict=True))
    values = columns.T
    chances = np.array([_CHANCE[each] / (motion == each).sum() for each in motion.tolist()])
    for each in terms:
        # A term's first contrast tests it as a whole.
        if len(each.source) > 1 or each is not next(c for c in terms if c.source == each.source):
            continue
        found = each.model.estimate(values)
        # A column that the term determines is the term under another name.
        noisy = found.variance > 1e-12 * (found.along**2).sum(axis=0)
        differs = np.flatnonzero((found.p < chances) & noisy)
        own = pd.Series(each.model.columns[:, -1])
        likeness = pd.DataFrame(values[:, differs]).corrwith(own, method="spearman").abs()
        differs = differs[likeness.to_numpy() < _SAME]
        differs = differs[np.argsort(found.p[differs], kind="stable")]
        if len(moving := differs[motion[differs]]):
            yield finding(
                "confounder",
                f"Head motion ({listed(names[moving].tolist(), 3)}) differs with {each.term!r}, "
                "and is not in the formula. Motion changes connectivity, so it may explain an "
                "effect. To adjust for it, add it to the formula.",
            )
        if rest := list(dict.fromkeys(names[differs[~motion[differs]]].tolist())):
            yield finding(
                "confounder",
                f"The term {each.term!r} goes together with {listed(rest, 3)}, which the formula "
                "leaves out. Add any column that may affect connectivity by itself.",
            )


def _candidates(table: pd.DataFrame) -> Iterator[tuple[str, bool, Floats]]:
    """Yield each possible confounder's name, whether it is motion, and its ranks or indicators."""
    for column in informative_columns(table):
        if len(column.levels) < 2 or column.words & _REPEATS:
            continue
        if column.numeric or len(column.levels) <= _MOST_LEVELS:
            for known in [pd.Series(column.values).rank()] if column.numeric else column.matrix.T:
                values = np.full(len(table), np.nan)
                values[column.known] = known
                yield column.name, column.is_motion, values
