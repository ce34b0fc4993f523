"""Word the report's cautions, and fill in its HTML template.

A caution tells the reader what to know before trusting the results, beyond the warnings about the
study. `slacc.report.build` gathers the results that the template shows.
"""

import base64
import platform
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined

from slacc import __version__
from slacc.analysis.fit import Choice
from slacc.exceptions import listed
from slacc.model.checks.covariates import Column
from slacc.model.design import needed_columns
from slacc.model.splits import MOST_COMPARED, MOST_EVALUATED, MOST_SCANS
from slacc.report import tables
from slacc.report.tables import METRICS, NO_CHANGE, REPRESENTATIONS, Answer, share_between_sites
from slacc.study.scan_table import ScanTable

# These values are from Zhang, Tuzhilina and Park (2026), section 4.2 and supplement F.
_PAPER = {
    "fisher-z": {
        ("slacc-paper", "mean_f"): 1.40,
        ("slacc-paper", "variance_f"): 1.08,
        ("slacc-paper", "significant_edges"): 0.0740,
        ("combat", "mean_f"): 1.25,
        ("combat", "variance_f"): 1.15,
        ("combat", "significant_edges"): 0.0758,
    },
    "matrix-log": {
        ("slacc-paper", "mean_f"): 1.10,
        ("slacc-paper", "variance_f"): 1.09,
        ("combat", "mean_f"): 1.22,
        ("combat", "variance_f"): 1.15,
    },
}
_PAPER_PATTERNS = {"fisher-z": 73, "matrix-log": 41}
_SMALL_SITE = 20  # A site with fewer participants is called small.
_CONFOUNDED = 0.25  # This is a share of a covariate's variance that lies between sites.
_WEAKENED = 0.9  # This is a share of the covariates' pseudo-F in the raw data.
_PACKAGES = ("snakemake", "numpy", "scipy", "pandas", "scikit-learn", "nilearn", "neuroCombat")


def render(template: str = "report.html", /, **context: Any) -> str:
    """Fill in a template, and return the page. All text from `context` is escaped."""
    environment = Environment(
        loader=PackageLoader("slacc.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "png": _png, "p_value": _p_value}
    return environment.get_template(template).render(
        **context,
        names=tables,
        paper=_PAPER,
        paper_patterns=_PAPER_PATTERNS,
        versions={"slacc-connectome": __version__, "Python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    )


def settings_text(settings: dict[str, Any]) -> str:
    """Write the settings as YAML, as the page shows them and as they are saved."""
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


@dataclass(frozen=True)
class Reproduction:
    """The paper's comparison in one modelled space."""

    space: str
    summary: pd.DataFrame
    differences: pd.DataFrame
    fits: pd.DataFrame
    choice: Choice
    selection: pd.DataFrame
    mdmr: pd.DataFrame
    patterns: pd.DataFrame  # These were fitted on the first split.
    figures: dict[str, bytes]

    def values(self, method: str, metric: str) -> pd.Series:
        """Return a method's value of a metric in each split."""
        rows = (self.summary["method"] == method) & (self.summary["metric"] == metric)
        return self.summary.loc[rows, "value"]

    def mean(self, method: str, metric: str) -> float:
        """Average a method's metric over the splits."""
        return float(self.values(method, metric).mean())

    def difference(self, method: str, metric: str) -> pd.Series:
        """Return a method's row in the table of paired differences."""
        return self.differences.set_index(["method", "metric"]).loc[(method, metric)]

    @property
    def zero_fraction(self) -> float:
        """The share of the loadings that are exactly zero."""
        return float((self.patterns.drop(columns="region") == 0).to_numpy().mean())

    @property
    def unconverged(self) -> list[str]:
        """The candidates and splits whose fits did not converge."""
        counts = self.selection.loc[~self.selection["converged"], "n_patterns"]
        splits = self.fits.loc[~self.fits["converged"], "split"]
        return [*(f"L = {count}" for count in counts), *(f"split {split}" for split in splits)]


def study_cautions(scan_table: ScanTable, formula: str | None, synthetic: bool) -> Iterator[str]:
    """Yield the cautions about synthetic data, small sites, confounding and missing data."""
    if synthetic:
        yield "These data are synthetic. They show how the workflow runs, and nothing about brains."
    included = scan_table.included
    if included.fit_on is not None:
        yield (
            f"The model was fitted to the {included.fitted.sum()} scans with {included.fit_on}, "
            "and is evaluated on those alone. The other scans were harmonized with it."
        )
        included = included.rows(included.fitted)
    sizes = included.subjects.groupby("site")["person"].nunique()
    if len(small := sizes[sizes < _SMALL_SITE]):
        yield (
            f"Small site: {listed(small.index)}. With fewer than {_SMALL_SITE} participants, a "
            "site's effect is estimated imprecisely and only partly removed."
        )
    used = needed_columns(formula)
    for name in included.covariates if used is None else used:
        share = share_between_sites(Column.of(included.covariates[name]), included)
        if share >= _CONFOUNDED:
            yield (
                f"The covariate {name!r} is confounded with site: {share:.0%} of its variance lies "
                "between sites. Keep site in any later model of its effect."
            )
    if count := int(scan_table.subjects["reason"].str.startswith("file unavailable").sum()):
        yield f"The number of scans left out because their files were unavailable is {count}."
    if count := int((scan_table.included.subjects["lacks"] != "").sum()):
        scans = "1 scan has" if count == 1 else f"{count} scans have"
        yield f"{scans} missing regions or edges, which stay missing. See the list under Details."


def size_cautions(scans: int, edges: int, test_fraction: float) -> Iterator[str]:
    """Yield the cautions about the subsamples on which a large study is evaluated."""
    evaluated = min(MOST_EVALUATED // edges, MOST_SCANS)
    compared = min(MOST_COMPARED // edges, MOST_SCANS)
    if scans * test_fraction > evaluated:
        yield f"The metrics use a subsample of about {evaluated:,} held-out scans."
    if scans * (1 - test_fraction) > compared:
        yield (
            f"The other methods were fitted to a subsample of about {compared:,} "
            "training scans. SLACC was fitted to all of them, which favours it."
        )


def result_cautions(answer: Answer) -> Iterator[str]:
    """Yield the cautions about a result that is worse than it should be."""
    if worse := answer.compared("higher"):
        names = ", ".join(METRICS[metric] for metric in worse)
        yield f"More of the site effect is left than ComBat leaves: {names}."
    if outside := answer.worst.get(answer.lead, NO_CHANGE).out_of_range:
        yield f"Up to {outside} held-out values in a split lie outside the range of their kind."
    if answer.kept(answer.lead) < _WEAKENED:
        yield f"The covariates' effect fell to {answer.kept(answer.lead):.0%} of the raw data's."


def fit_cautions(reproductions: list[Reproduction], unconverged: list[str]) -> Iterator[str]:
    """Yield the cautions about fits that did not converge, and about the choice of L.

    `unconverged` names the representations whose fit to all scans did not converge.
    """
    for name in unconverged:
        yield f"{REPRESENTATIONS[name]}: the fit to all scans did not converge. Raise max_iter."
    for found in reproductions:
        if found.unconverged:
            fits = ", ".join(found.unconverged)
            name = REPRESENTATIONS[found.space]
            yield f"{name}: the fit did not converge for {fits}. Raise max_iter."
    warnings = [(found.choice.warning, found.space) for found in reproductions]
    for warning in dict.fromkeys(warning for warning, _ in warnings if warning):
        spaces = " and ".join(REPRESENTATIONS[space] for each, space in warnings if each == warning)
        yield f"{spaces}: {warning}"


def _number(value: float, style: str = ".2f") -> str:
    return format(value, style) if np.isfinite(value) else "n/a"


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {_number(value, '.3f')}"


def _png(content: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
