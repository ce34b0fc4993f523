"""Test a study that has been read against a formula, at every level.

`associate` chooses the scale of the values, checks the study, and gathers the tables of findings.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from slacc import kinds
from slacc._storage import by_rows
from slacc._utils import Floats, progress_bar
from slacc.checking import Checks, flag, flag_all
from slacc.connectivity.graphs import MEASURES, graph_measures
from slacc.exceptions import InputError, listed
from slacc.formats.tables import read_tsv
from slacc.inference import consensus
from slacc.inference.consensus import Consensus
from slacc.inference.contrasts import Choices, families_in
from slacc.inference.edges import Analysis, of_study
from slacc.inference.levels import LEVELS, association_tables
from slacc.inference.patterns import stable_tables
from slacc.inference.sites import SITE_TABLES
from slacc.model.column import Condition
from slacc.model.design import default_terms, formula_of, spelled, term_name, variables
from slacc.model.formula import Term, parse
from slacc.model.inputs import Inputs
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, fit_state
from slacc.options import AssociationOptions, ReadingOptions, check_n_patterns, default_n_patterns
from slacc.output.folder import PAGE, Harmonization
from slacc.report.findings import Findings
from slacc.study.scan_table import ScanTable
from slacc.study.study import Study, warn_of_kind
from slacc.study.subjects import read_subjects

FILES = (PAGE, "terms.tsv", *(name for name, _ in LEVELS.values()), *SITE_TABLES)

_GRAPH_EDGES = 2**18  # of the scans whose graphs are measured at one time
_SCALES = {  # by modelled space
    kinds.FISHER_Z: "Fisher z",
    kinds.PARTIAL_CORRELATION: "Fisher z of the partial correlation",
    kinds.COVARIANCE: "Fisher z of the correlation",
    kinds.COUNTS: "square root of the count",
    kinds.SPARSE: "value where it is not zero",
    kinds.AS_GIVEN: "value as given",
}


def read_for_tests(
    table: Path, reading: ReadingOptions, options: AssociationOptions, model: Fitted | None
) -> ScanTable:
    """Read the subjects table, with the columns that are to be tested as its covariates.

    Without a formula, they are those of any `model` that harmonized the matrices.
    """
    columns = None
    if options.formula is not None:
        columns = variables(terms := parse(options.formula))
        if model:
            _spoiled(terms, model, named=True)  # ahead of other errors and of slow work
    elif model:
        columns = [*variables(model.design.terms), *filter(None, [_fit_on_column(model)])]
    scans = read_subjects(table, reading, columns)
    families = families_in(scans.cells, scans.participants, columns or [], options.family)
    if columns is None and families is not None and families.name in scans.covariates:
        return read_subjects(table, reading, [*scans.covariates.columns.drop(families.name)])
    return scans


def associate(
    study: Study,
    regions: pd.DataFrame,
    options: AssociationOptions,
    *,
    harmonization: Harmonization | None,
    jobs: int,
    checks: Checks,
    recorded: Harmonization | None = None,
) -> Findings:
    """Test each term at every level. The number of `jobs` changes no digit of the result.

    The stable patterns are taken from the `harmonization` if it has any, or else from `recorded`.
    """
    check_n_patterns(options.patterns or 0, len(study.regions))
    conditions = [Condition.of(each, "--reference") for each in options.reference]
    reference = {each.column: each.value for each in conditions}
    used = variables(parse(options.formula or ""))
    families = families_in(study.included.cells, study.subjects, used, options.family)
    family = None if families is None else str(families.name)
    harmonized_by = harmonization.model if harmonization else None
    study, formula, untested = _with_terms(study, options.formula, harmonized_by, family)
    # The rounding of a matrix product depends on the number of threads that share it.
    with threadpool_limits(1):
        inputs = study.sample(study.modelled(study.space)).inputs()
        warn_of_kind(study, only_tested=True)
        flag_all(of_study(inputs, formula))
        values, scale = _tested_values(study, inputs.edges, options.scale)
        analysis = Analysis(
            study.sample(values).inputs(),
            formula,
            families,
            Choices(options.between, options.within, reference, options.pairwise),
            options.permutations,
            options.seed,
            n_jobs=jobs,
            verbose=True,
            untested=untested,
            columns=study.included.whole.drop(columns=[family], errors="ignore"),
        )
        checks.settle()

        patterns = {}
        reused = None
        if options.patterns != 0 and consensus.can_resample(inputs):
            count = options.patterns or default_n_patterns(len(regions))
            model = ModelOptions(count, formula=formula, missing="keep").for_patterns()
            if options.patterns is None and (recorded := harmonization or recorded):
                reused = _read_patterns(recorded, study)
            stable = reused or _search_patterns(model, inputs, options.seed, jobs)
            patterns = stable_tables(fit_state(inputs, model), stable, inputs, study, analysis)
        graphs = _graph_measures(study, inputs.edges, jobs) if options.measures else None
        tables = association_tables(analysis, regions, options, patterns, graphs)
    checks.settle()
    tables["terms.tsv"]["scale"] = scale
    return Findings(study, regions, options, harmonization, analysis, tables, family, bool(reused))


def _with_terms(
    study: Study, formula: str | None, model: Fitted | None, family: str | None
) -> tuple[Study, str, list[Term]]:
    """Return the study with the model's columns, the formula, and the terms that get no test."""
    columns = study.covariates.drop(columns=[family], errors="ignore")
    categories = model.design.categories() if model else ()
    terms = default_terms(columns, categories) if formula is None else parse(formula)
    untested = []
    if model and terms:
        untested = _spoiled(terms, model, named=formula is not None)
        # The other terms' errors must allow for the removed slopes, which were estimated.
        known = [_columns([each]) for each in untested]
        added = [each for each in _removed(model) if _columns([each]) not in known]
        terms += added
        untested += added
        scans = study.scan_table
        covariates = scans.covariates.assign(**{n: scans.column(n) for n in variables(added)})
        study = replace(study, scan_table=replace(scans, covariates=covariates))
    return study, formula_of(terms), parse(formula_of(untested))


def _spoiled(terms: list[Term], model: Fitted, named: bool) -> list[Term]:
    """Flag the terms whose effects the harmonization changed, and return those that get no test.

    `named` says that the user wrote the formula, and so expects a test of each term.
    """
    removed = _removed(model)
    lost = _columns(removed) - _columns(model.design.kept().terms)
    untested = [t for t in terms if spelled(t) in map(spelled, removed) or _columns([t]) <= lost]
    if untested:
        message = (
            f"The effect of {listed(map(term_name, untested))} was removed when the matrices were "
            "harmonized, so it gets no p-value. To test it, use the raw matrices."
        )
        if untested == terms:
            raise InputError(message)
        flag("untested", f"{message} The other terms are adjusted for it.")

    column = _fit_on_column(model)
    if shifted := [each for each in terms if column.casefold() in _columns([each])]:
        message = (
            f"The harmonization was fitted to the scans with {model.options.fit_on}, and treats "
            f"the others slightly differently, which shifts the effect of {column!r} in all edges. "
            "Test it in the raw matrices, whose tests also have site in the model: give the "
            "original subjects table, or set associations.matrices to raw in the workflow."
        )
        if named or len(untested + shifted) == len(terms):
            flag("harmonized", message, column)
        else:
            flag("untested", f"{message} Here it gets no p-value, but is adjusted for.")
            untested += shifted
    return untested


def _removed(model: Fitted) -> list[Term]:
    """List the terms whose effects a model removed."""
    return model.design.terms[len(model.design.kept().terms) :]


def _fit_on_column(model: Fitted) -> str:
    """Return the column that chose the scans to which a model was fitted, or "" if none did."""
    return Condition.of(model.options.fit_on, "fit_on").column if model.options.fit_on else ""


def _columns(terms: list[Term]) -> set[str]:
    """Return the columns that some terms read, whatever their letter case."""
    return {name.casefold() for name in variables(terms)}


def _tested_values(study: Study, modelled: Floats, scale: str) -> tuple[Floats, str]:
    """Return the values, (n_scans, n_edges), in which the edges are tested, and their name."""
    if scale == kinds.AS_GIVEN and study.kind != kinds.FISHER_Z:
        name = _SCALES[scale] if study.kind in kinds.OWN_REPRESENTATION else "correlation"
        return study.modelled(scale), name
    if study.space == kinds.SPARSE:
        modelled = by_rows(lambda _, x: np.where(x == 0, np.nan, x), modelled, float)
    return modelled, _SCALES.get(study.space, "modelled value")


def _graph_measures(study: Study, edges: Floats, jobs: int) -> pd.DataFrame:
    """Compute each scan's graph measures, in a table that is indexed by the scans' ids."""
    step = max(1, _GRAPH_EDGES // edges.shape[1])
    tasks = [delayed(graph_measures)(edges[i : i + step]) for i in range(0, len(edges), step)]
    parts = []
    with progress_bar("Computing the graph measures", len(tasks), True) as advance:
        for part in Parallel(jobs, require="sharedmem", return_as="generator")(tasks):
            parts.append(part)
            advance()
    ids = pd.MultiIndex.from_frame(study.included.table().loc[:, :"site"])
    return pd.DataFrame(np.vstack(parts), ids, list(MEASURES))


def _read_patterns(earlier: Harmonization, study: Study) -> Consensus | None:
    """Read the recorded stable patterns, if they describe these regions and values."""
    if earlier.model is None or earlier.patterns is None:
        return None
    paths = (earlier.patterns / f"stable_{n}.tsv" for n in ("patterns", "selection", "summary"))
    patterns, selection, summary = (read_tsv(path, ("region",)) for path in paths)
    own_space = kinds.space_of(str(earlier.model.notes.representation))
    if own_space != study.space or patterns["region"].tolist() != study.regions:
        return None
    stability = summary["stability"].to_numpy(float)
    stable = stability >= consensus.LEAST_SHARE  # Up to release 3, less was asked of a pattern.
    loadings, selected = (t.iloc[:, 1:].to_numpy(float)[:, stable] for t in (patterns, selection))
    method = next(iter(summary["method"]), "refit")
    return Consensus(loadings, stability[stable], selected, method)


def _search_patterns(model: ModelOptions, inputs: Inputs, seed: int, jobs: int) -> Consensus:
    """Find the patterns that recur in subsamples. The covariates have no part in that."""
    workers = consensus.workers_for(inputs.edges, jobs)
    with parallel_config("loky", inner_max_num_threads=1):
        return consensus.search(model, inputs, seed, workers, verbose=True)
