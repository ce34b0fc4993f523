"""Put each number of the paper's ABIDE analysis beside this run's.

The paper's numbers are from Zhang, Tuzhilina and Park (2026), section 4 and supplement F.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from slacc.kinds import FISHER_Z, MATRIX_LOG
from slacc.report.tables import CRITERIA, representation_name
from slacc.study.study import Study

_Row = tuple[str, str, str]  # what is measured, the paper's value and this run's

_COHORT = {"participants": 845, "sites": 16, "regions": 110}
_FILES = {"pipeline": "cpac", "strategy": "filt_noglobal", "atlas": "ho"}
_PATTERNS = {FISHER_Z: "73, by BIC", MATRIX_LOG: "41, by BIC"}
_FIGURES = {FISHER_Z: ("Figure 4", "Figure 5"), MATRIX_LOG: ("Figure S4", "Figure S5")}
_METHODS = {"slacc-paper": "SLACC", "combat": "ComBat"}
_METRICS = {"mean_f": "site means", "variance_f": "site variances"}
_EDGE_F = {FISHER_Z: (1.40, 1.25, 1.08, 1.15), MATRIX_LOG: (1.10, 1.22, 1.09, 1.15)}
_LATENT_F = (343.62, 9.95)  # of the matrix logarithm
_SIGNIFICANT = ("7.40%", "7.58%")
_MDMR = {
    ("slacc-paper", "age"): "< 0.0001",
    ("slacc-paper", "I(age**2)"): "< 0.0001",
    ("combat", "age"): "< 0.0001",
    ("combat", "I(age**2)"): "< 0.0001",
    ("combat", "diagnosis"): "0.028",
}


def departures(study: Study, abide: Mapping[str, Any]) -> list[str]:
    """Say in which ways the cohort is not the paper's."""
    fitted = study.included.rows(study.included.fitted)
    sizes = len(fitted.scans), len(set(fitted.sites)), len(study.regions)
    pairs = zip(_COHORT.items(), sizes, strict=True)
    found = [f"{ours} {name}, not {theirs}" for (name, theirs), ours in pairs if ours != theirs]
    return found + [f"the {k} {abide[k]}, not {v}" for k, v in _FILES.items() if abide[k] != v]


def scorecard(study: Study, reproductions: list[Any]) -> dict[str, list[_Row]]:
    """List the rows for the cohort, and for each of the paper's two analyses."""
    by_space = {found.space: found for found in reproductions}
    parts = {"The cohort": [*_of_cohort(study, reproductions[0])]}
    for space in _PATTERNS:
        absent = [("The whole analysis", "", "not among connectivity.representations")]
        rows = [*_of_analysis(by_space[space])] if space in by_space else absent
        parts[representation_name(space)] = rows
    return parts


def _of_cohort(study: Study, found: Any) -> Iterator[_Row]:
    scans = study.scan_table.scans.assign(diagnosis=study.scan_table.column("diagnosis"))
    uncovered = scans["cause"].str.endswith("in a region")
    read = scans[uncovered | scans["reason"].str.match("$|site has fewer")]
    groups = read["diagnosis"].value_counts().reindex(["autism", "control"], fill_value=0)
    sizes = read["site"].value_counts()
    kept = study.included.scans["site"].value_counts()
    dropped = ", ".join(f"{size} at {site}" for site, size in sizes.drop(kept.index).items())
    ends = (f"{kept[site]} at {site}" for site in (kept.idxmin(), kept.idxmax()))
    sides = found.tables["latent.tsv"].groupby("subjects", sort=False)["scans"].first()
    lengths = study.included.time_points.groupby(study.sites).median()
    spans = (f"{lengths[site]:.0f} at {site}" for site in (lengths.idxmin(), lengths.idxmax()))
    yield "Participants with autism, and controls", "408, 476", ", ".join(map(str, groups))
    yield "Smallest and largest site", "21 at CALTECH, 169 at NYU", ", ".join(ends)
    yield "Fewest and most time points", "78 at OHSU, 296 at UM", ", ".join(spans)
    yield "Excluded for incomplete coverage", "38", str(uncovered.sum())
    yield "Sites excluded as too small", "5 at CMU", dropped or "none"
    yield "Participants, sites", "845, 16", f"{len(study.sites)}, {len(kept)}"
    yield "Regions", "110", str(len(study.regions))
    yield "Training, held out", "591, 254", ", ".join(map(str, sides))


def _of_analysis(found: Any) -> Iterator[_Row]:
    def over_splits(method: str, metric: str, style: str) -> str:
        values = found.values(method, metric)
        return f"{values.mean():{style}} ({values.min():{style}} to {values.max():{style}})"

    space, rule = found.space, found.choice.rule
    how = "fixed" if rule == "fixed" else f"by {CRITERIA[rule]}"
    yield "Number of patterns, L", _PATTERNS[space], f"{found.choice.n_patterns}, {how}"
    if space == FISHER_Z:
        yield "Loadings that are zero", "68.2%", f"{found.zero_fraction:.1%}"
    else:
        latent = found.tables["latent.tsv"].query("subjects == 'held-out' and method == 'raw'")
        for (metric, name), theirs in zip(_METRICS.items(), _LATENT_F, strict=True):
            yield f"Median latent F of {name}", f"{theirs}", f"{latent[metric].median():.2f}"
    cells = ((metric, method) for metric in _METRICS for method in _METHODS)
    for (metric, method), theirs in zip(cells, _EDGE_F[space], strict=True):
        label = f"Median edge F of {_METRICS[metric]}, {_METHODS[method]}"
        yield label, f"{theirs:.2f}", over_splits(method, metric, ".2f")
    if space == FISHER_Z:
        for (method, name), share in zip(_METHODS.items(), _SIGNIFICANT, strict=True):
            ours = over_splits(method, "significant_edges", ".1%")
            yield f"Edges with p < 0.05, {name}", share, ours.replace("nan%", "n/a")
        p_values = found.tables["mdmr.tsv"].set_index(["method", "term"])["p"]
        for (method, term), p in _MDMR.items():
            ours = f"{p_values[method, term]:.4f}" if (method, term) in p_values else "not a term"
            yield f"MDMR p of {term}, {_METHODS[method]}", p, ours
    yield "Figure of the loadings", _FIGURES[space][0], f"figures/{space}/loadings.pdf"
    yield "Figure of the latent F", _FIGURES[space][1], f"figures/{space}/latent_f.pdf"
