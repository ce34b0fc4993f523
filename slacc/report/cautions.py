"""What a reader must know before trusting the results, beyond the warnings about the study."""

from collections.abc import Iterator

from slacc.evaluation.limits import COMPARED, JUDGED
from slacc.exceptions import listed
from slacc.model.checks.covariates import Column
from slacc.model.design import needed_columns
from slacc.report.answer import NO_CHANGE, Answer
from slacc.report.cohort import share_between_sites
from slacc.report.names import JUDGES, REPRESENTATIONS
from slacc.report.reproduction import Reproduction
from slacc.study.scan_table import Roster

_SMALL_SITE = 20  # people
_CONFOUNDED = 0.25  # the share of a covariate's variance that lies between sites
_WEAKENED = 0.9  # of the covariates' pseudo-F


def study_cautions(roster: Roster, formula: str | None, synthetic: bool) -> Iterator[str]:
    if synthetic:
        yield "These data are synthetic. They show how the workflow runs, and nothing about brains."
    included = roster.included
    sizes = included.subjects.groupby("site")["person"].nunique()
    if len(small := sizes[sizes < _SMALL_SITE]):
        yield (
            f"Small site: {listed(small.index)}. With fewer than {_SMALL_SITE} subjects, a site's "
            "effect is estimated loosely and only partly removed."
        )
    used = needed_columns(formula)
    for name in included.covariates if used is None else used:
        share = share_between_sites(Column.of(included.covariates[name]), included)
        if share >= _CONFOUNDED:
            yield (
                f"The covariate {name!r} is confounded with site: {share:.0%} of its variance lies "
                "between sites. Keep site in any later model of its effect."
            )
    if count := int(roster.subjects["reason"].str.startswith("file unavailable").sum()):
        yield f"Subjects left out because their files could not be had: {count}."
    if count := int((included.subjects["lacks"] != "").sum()):
        yield f"{count} scans lack regions or edges, which stay missing. The cohort lists them."


def size_cautions(scans: int, edges: int, test_fraction: float) -> Iterator[str]:
    if scans * test_fraction * edges > JUDGED:
        yield f"The judges saw a subsample of about {JUDGED // edges:,} held-out scans."
    if scans * (1 - test_fraction) * edges > COMPARED:
        yield (
            f"The comparators were fitted to a subsample of about {COMPARED // edges:,} training "
            "scans, and SLACC to all, which favours SLACC."
        )


def result_cautions(answer: Answer) -> Iterator[str]:
    if worse := answer.compared("higher"):
        yield f"More of the site is left than ComBat leaves: {', '.join(JUDGES[m] for m in worse)}."
    if outside := answer.worst.get(answer.lead, NO_CHANGE).out_of_range:
        yield f"Up to {outside} held-out values in a split lie outside the range of their kind."
    if answer.kept(answer.lead) < _WEAKENED:
        yield f"The covariates' effect fell to {answer.kept(answer.lead):.0%} of the raw data's."


def fit_cautions(reproductions: list[Reproduction], unconverged: list[str]) -> Iterator[str]:
    """`unconverged` are the representations whose fit to everyone did not converge."""
    for name in unconverged:
        yield f"{REPRESENTATIONS[name]}: no convergence for the fit to everyone. Raise max_iter."
    for found in reproductions:
        if found.unconverged:
            fits = ", ".join(found.unconverged)
            yield f"{REPRESENTATIONS[found.space]}: no convergence for {fits}. Raise max_iter."
    warnings = [(found.choice["warning"], found.space) for found in reproductions]
    for warning in dict.fromkeys(warning for warning, _ in warnings if warning):
        spaces = " and ".join(REPRESENTATIONS[space] for each, space in warnings if each == warning)
        yield f"{spaces}: {warning}"
