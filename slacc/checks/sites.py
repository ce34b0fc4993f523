"""Check for designs in which harmonization would remove biology or keep a scanner effect.

A column that is confounded with site is kept or removed together with the site effect. To check new
sites, a model stores a summary of each column. The summary holds no participant's value or id: only
rounded means and standard deviations, and the counts of categories that several participants share.
"""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, gammaln, ndtr, softmax

from slacc._utils import Floats
from slacc.checking import finding, flag
from slacc.checks.covariates import USE_FORMULA, informative_columns
from slacc.exceptions import listed
from slacc.model.column import CONTROLS, Column
from slacc.model.data import Participants
from slacc.model.inputs import as_text
from slacc.model.regression import site_sums

_BATCH_WORDS = {
    *("batch", "center", "centre", "coil", "device", "machine", "manufacturer", "protocol"),
    *("scanner", "sequence", "serial", "site", "software", "tesla", "vendor"),
}
_BATCH_NAMES = [{"tr"}, {"te"}, {"repetition", "time"}, {"field", "strength"}, {"voxel", "size"}]
# These are shares of a column's variance that lie between sites.
_NEARLY_FIXED = 0.75
_STRONG = 0.25
_STRONG_FOR_A_DIAGNOSIS = 0.1  # The same share of its effect would be lost.
# These are distances between one site and the rest, in standard deviations. A site of patients
# alone, in a study of which half are patients, has a distance of about 1.
_APART = 0.75  # for a column that is not in the formula
_SHIFTED = 1.0  # for a covariate of the formula
_FAIR_SIZE = 15  # With this many participants, a standard deviation is seldom off by half.
_CHANCE = 1e-4
_MOST_NAMED = 4  # columns, in the one note about those that are not in the formula

# These are recorded before the scan, so only recruitment can make them differ by site.
_RECORD_WORDS = {
    *("age", "years", "months", "weeks", "sex", "gender", "handedness", "education", "edu"),
    *("iq", "fiq", "viq", "piq", "fsiq", "mmse", "moca", "bmi", "income", "ses", "duration"),
}
# These are measured from the images, so a scanner can bias them.
_IMAGE_WORDS = {
    *("icv", "tiv", "etiv", "tbv", "gmv", "wmv", "volume", "vol", "head", "brain", "thickness"),
    *("fd", "motion", "dvars", "snr", "tsnr", "cnr", "fwhm", "anat", "func", "qc", "quality"),
}
_REPEAT_WORDS = {"session", "run", "visit"}
_PROCEDURE_WORDS = {"rater", "version", "type", "module", "reliable", "informant"}

Summary = dict[str, Any]  # It holds only values that JSON can store.

FEWEST_HIDDEN = 3  # From the mean of fewer, one participant's matrix can be worked out.
_FEWEST_PARTICIPANTS = 8  # docs/validation.md has the measurement.
_FEWEST_SUMMARIZED = 5  # Each number that a model stores describes at least this many.
_HEALTHY = {*CONTROLS, "normal", "none", "no", "false", "0"}


@dataclass(frozen=True)
class Imbalance:
    """A column, and the site at which it differs most from the rest."""

    column: Column
    site: str
    gap: float  # in standard deviations
    clear: bool = True  # whether it is so large, or so far beyond chance, that it may stop a run

    def is_grave(self, kept: pd.DataFrame) -> bool:
        """Tell whether it is a diagnosis of most participants that no `kept` column protects.

        A kept diagnosis does if it has nearly the same groups, or coarser ones.
        """
        column = self.column
        if not (column.is_diagnosis and column.known.mean() > 0.5 and self.clear):
            return False
        for other in Column.all_of(kept):
            if other.is_diagnosis and (both := column.known & other.known).any():
                counts = pd.crosstab(*(each.values[both[each.known]] for each in (column, other)))
                if max(counts.max(axis=axis).sum() for axis in (0, 1)) >= 0.95 * both.sum():
                    return False
        return True

    @property
    def priority(self) -> tuple[int, float]:
        """A sort key that puts biological columns first, and then the more complete ones."""
        words = self.column.words
        if self.column.is_diagnosis:
            kind = 3
        elif words & (_IMAGE_WORDS | _PROCEDURE_WORDS):
            kind = 0
        else:
            kind = 2 if words & _RECORD_WORDS else 1
        known = float(self.column.known.mean())
        return (kind if known > 0.5 else min(kind, 1)), known**2 * self.gap


def check_site_sizes(sites: Any, subjects: Any) -> Iterator[str]:
    """Find sites with few participants. For learning, each scan of a traveller counts as one."""
    scans = pd.DataFrame({"site": sites, "participant": subjects})
    people = scans.groupby("site")["participant"].nunique()
    tiny = people.index[people < FEWEST_HIDDEN]
    if len(tiny):
        yield finding(
            "few",
            f"The site {listed(tiny)} has fewer than {FEWEST_HIDDEN} participants to learn from, "
            "so a model would reveal their matrices. Merge it with a site on the same scanner, or "
            "leave it out.",
            *tiny,
        )
    travels = scans.groupby("participant")["site"].transform("nunique") > 1
    sizes = scans[travels | ~scans.duplicated()].groupby("site").size().drop(tiny)
    small = sizes[sizes < _FEWEST_PARTICIPANTS].sort_values(kind="stable")
    if len(small):
        fewest = people[small.index[0]]
        count = fewest if len(small) == 1 else f"as few as {fewest}"
        noun, verb = ("site", "has") if len(small) == 1 else ("sites", "have")
        yield finding(
            "small-site",
            f"The {noun} {listed(small.index)} {verb} few participants to learn from ({count}). "
            f"With fewer than {_FEWEST_PARTICIPANTS}, most of a site's effect stays in its later "
            "scans. About 20 are enough, and sites that share a scanner can be merged.",
        )


def check_protected(column: Column, sites: Any, subjects: Any) -> Iterator[str]:
    """Check a column of the formula."""
    own, participant = sites[column.known], subjects[column.known]
    share, p = between_sites(column.matrix, own)
    says = partial(column.finding, noun="covariate")
    if _looks_like_batch(column) and imbalance(column, sites):
        yield says(
            "confounded",
            "seems to describe the scanner, and differs by site, so keeping its effect would keep "
            "the site's. Leave it out. If it varies within sites, make it part of the site's "
            f"label. {USE_FORMULA}",
        )
    elif _looks_like_batch(column):
        yield says(
            "shifted",
            "looks like a batch, and its effect is kept. To remove it, make it part of the site's "
            f"label and leave it out. {USE_FORMULA}",
        )
    elif share >= _NEARLY_FIXED and p < _CHANCE:
        yield says(
            "shifted",
            f"is nearly fixed within sites ({share:.0%} of its variance lies between them). Its "
            "effect is kept, but it is estimated only from the small differences within sites, and "
            "so is less certain than usual.",
        )
    elif _changes_with_site(column.matrix, own, participant):
        yield finding(
            "visits",
            f"Within a participant, {column.name!r} changes when the site does, so repeated scans "
            "cannot separate its effect from the site's. The fit relies on differences between "
            "participants.",
        )
    elif column.numeric and len(column.levels) > 2:
        means = pd.Series(column.values).groupby([own, participant]).mean()
        yield from _shifted(column, means.groupby(level=0).agg(["size", "mean", "var"]))


def check_left_out(column: Column, sites: Any) -> Iterator[Imbalance]:
    """Check a column that is not in the formula."""
    # Sites may differ in the number of visits. That is no confounding if all have a first visit.
    own = sites[column.known]
    if column.words and column.words <= _REPEAT_WORDS and {*own[column.coded[1] == 0]} == {*own}:
        return
    if not _looks_like_batch(column) and (found := imbalance(column, sites)):
        yield found


def imbalance(column: Column, sites: Any) -> Imbalance | None:
    """Find the site at which a column differs most, if it differs strongly and beyond chance."""
    names, site = column.by_site(sites)
    levels = len(column.levels)
    if levels < 2 or len(names) < 2:
        return None
    matrix = column.matrix
    if column.numeric:  # as ranks, so that a long tail raises no alarm
        matrix = (
            pd.DataFrame(matrix).rank().to_numpy() if levels > 2 else 1.0 * (matrix > matrix.min())
        )
    share, p = between_sites(matrix, site)
    spreads = matrix.std(axis=0) if column.numeric and levels > 2 else None
    distances, chances = _gaps(np.bincount(site), site_sums(matrix, site), spreads)
    chances *= len(names) * (1 if column.numeric else levels - 1)
    apart = (chances < 20 * _CHANCE).any(axis=1)
    distances = distances.max(axis=1)
    strong = _STRONG_FOR_A_DIAGNOSIS if column.is_diagnosis else _STRONG
    if not (apart.any() or (share >= strong and p < _CHANCE)):
        return None
    worst = (distances * apart if apart.any() else distances).argmax()
    clear = min(p, chances.min()) < _CHANCE / 10 or share >= _NEARLY_FIXED / 2
    return Imbalance(column, str(names[worst]), float(distances[worst]), clear)


def unbalanced_columns(kept: pd.DataFrame, sites: Any) -> list[str]:
    """List the kept columns that differ clearly between sites, and give a note for a category.

    Harmonizing leaves a little of each site's effect, which a later test without site would take
    for such a column's. Nearly every study differs in age or sex, so those get no note.
    """
    columns = []
    for column in _participant_columns(kept):
        if (found := imbalance(column, sites)) and found.clear:
            columns.append(column.name)
            is_category = column.is_diagnosis or not column.numeric or len(column.levels) == 2
            if is_category and not column.words & _RECORD_WORDS:
                flag(
                    "unbalanced",
                    f"The covariate {column.name!r} is unbalanced across sites (most at "
                    f"{found.site!r}). Its effect is kept, but later tests of it need site in "
                    "their model, as `slacc associate` has. Without site, they find effects that "
                    "are not there.",
                )
    return columns


def formula_message(unequal: list[Column], columns: list[Column]) -> str:
    """Ask for a formula, since keeping these columns suits a test and spoils a prediction."""

    def without(names: list[str]) -> str:
        terms = (each.term for each in columns if each.name not in names)
        return f"--formula {shlex.quote(' + '.join(terms))}"

    names = [each.name for each in unequal]
    batches = [each.name for each in unequal if _looks_like_batch(each)]
    allow = [f" --allow {shlex.quote(f'left-out={c.name}')}" for c in unequal if c.is_diagnosis]
    advice = (
        f"To test its effect later, keep it with {without(batches)}. To predict it later, leave it "
        f"out with {without(names)}{''.join(allow)}, since a kept effect leaks the site into the "
        "prediction."
    )
    if batches == names:
        advice = f"It seems to describe the scanner, so leave it out with {without(batches)}."
    return finding(
        "formula",
        f"The column {listed(names)} differs clearly between sites, so it matters whether its "
        f"effect is kept, and no formula says so. {advice}",
        *names,
    )


def left_out_messages(found: list[Imbalance], kept: pd.DataFrame, new: bool) -> Iterator[str]:
    """Stop for each diagnosis, and give one note for the other columns. The sites may be `new`."""
    differs = "differs strongly by site (most at {!r}) and is not in the formula"
    advice = "add it to the formula"
    controls = ", or learn the sites from the controls with --fit-on"
    if new:
        where = "between the new site {!r} and the model's training scans"
        differs = f"differs strongly {where}, and is not in the formula"
        advice, controls = "learn the site from participants like those of training", ""
    others = []
    for each in sorted(found, key=lambda each: each.priority, reverse=True):
        if each.is_grave(kept):
            yield each.column.finding(
                "left-out",
                f"{differs.format(each.site)}, so the effect of the diagnosis would be removed "
                f"with the site's. To keep it, {advice}{controls}.",
            )
        elif not each.column.is_motion:  # Nobody wants that effect kept.
            others.append(each)
    if others:
        named = [f"{each.column.name!r} (at {each.site!r})" for each in others[1:_MOST_NAMED]]
        rest = f" and {len(others) - _MOST_NAMED} more columns" if others[_MOST_NAMED:] else ""
        likewise = f" The same holds for {', '.join(named)}{rest}." if named else ""
        yield others[0].column.finding(
            "imbalance",
            f"{differs.format(others[0].site)}, so part of its effect is removed with the site's."
            f"{likewise} If you will study its effect, {advice}.",
        )


def summarize_columns(table: pd.DataFrame, subjects: Any) -> dict[str, Summary]:
    """Summarize each column that describes the participants, under its name in lower case."""
    found = {}
    for column in _participant_columns(table):
        participant = pd.factorize(np.asarray(subjects)[column.known])[0]
        if len(set(participant)) < _FEWEST_SUMMARIZED:
            continue
        summary: Summary = {"count": len(column.values)}
        if column.numeric and len(column.levels) > 2:
            # The tails are clipped, so that one wild value does not rule the summary.
            values = np.clip(column.values, *np.quantile(column.values, [0.01, 0.99]))
            if spread := float(f"{values.std():.2g}"):
                decimals = 1 - int(np.floor(np.log10(spread)))
                summary |= {"mean": round(float(values.mean()), decimals), "sd": spread}
        if "sd" not in summary:
            groups = pd.Series(participant).groupby(_categories(column))
            shared = groups.size()[groups.nunique() >= _FEWEST_SUMMARIZED]
            summary["levels"] = {str(level): int(count) for level, count in shared.items()}
        found[column.name.casefold()] = summary
    return found


def unlike_training_sites(
    table: pd.DataFrame, sites: Any, used: list[str], trained: dict[str, Summary]
) -> Iterator[str]:
    """Compare the participants of new sites with the summaries of the training study."""
    imbalances = []
    for column in _participant_columns(table):
        summary = trained.get(column.name.casefold())
        own = sites[column.known]
        if column.name not in used:
            gaps = {
                str(name): _gap(column.without(own != name), summary) for name in np.unique(own)
            }
            if gaps[worst := max(gaps, key=gaps.__getitem__)]:
                imbalances.append(Imbalance(column, worst, gaps[worst]))
        elif summary and "sd" in summary and column.numeric:
            groups = pd.Series(column.values).groupby(own).agg(["size", "mean", "var"])
            groups.loc[""] = summary["count"], summary["mean"], summary["sd"] ** 2
            yield from _shifted(column, groups[groups["size"] > 2])
    yield from left_out_messages(imbalances, table.filter(used), new=True)


def between_sites(matrix: Floats, sites: Any) -> tuple[float, float]:
    """Return the share of the columns' variance that lies between sites, and its p-value.

    The share is an adjusted R squared, so it is near zero if the sites differ only by chance.
    """
    counts = np.unique(sites, return_counts=True)[1]
    total = float(matrix.var(axis=0).sum() * len(matrix))
    site_freedom = len(counts) - 1
    residual_freedom = len(matrix) - len(counts)
    if not (site_freedom and residual_freedom and total > 0):
        return 0.0, 1.0
    sums = site_sums(matrix - matrix.mean(axis=0), sites)
    share = min(float((sums**2 / counts[:, None]).sum()) / total, 1 - 1e-12)
    adjusted = 1 - (1 - share) * (site_freedom + residual_freedom) / residual_freedom
    ratio = share / site_freedom / ((1 - share) / residual_freedom)
    return max(adjusted, 0.0), float(fdtrc(site_freedom, residual_freedom, ratio))


def _looks_like_batch(column: Column) -> bool:
    """Tell whether a column's name and its few levels suggest a scanner or a protocol."""
    named = bool(_BATCH_WORDS & column.words) or any(n <= column.words for n in _BATCH_NAMES)
    return named and (not column.numeric or len(column.levels) <= len(column.values) / 4)


def _shifted(column: Column, sites: pd.DataFrame) -> Iterator[str]:
    """Look for a site whose scanner may measure a kept covariate too high or too low.

    `sites` has each one's size, mean and variance. A model's training scans have the name "".

    Sites that recruit different participants do no harm, because the formula protects that
    difference. The size of the gap cannot separate the two causes. But no scanner measures age, and
    a bias shifts all values of a site, whereas recruitment from a narrow range also changes their
    spread.
    """
    size, mean, variance = sites.fillna(0).to_numpy().T
    squares = (size - 1) * variance
    if len(sites) < 2 or not squares.any():
        return
    pooled = np.sqrt(squares.sum() / (size - 1).sum())
    gaps, chances = (each[:, 0] for each in _gaps(size, (size * mean)[:, None], pooled))
    rest = size.sum() - size
    worst = (gaps * np.sqrt(size * rest) * (sites.index != "")).argmax()
    if gaps[worst] < _SHIFTED or len(sites) * chances[worst] > 10 * _CHANCE:
        return
    # Any site of a fair size whose spread is unlike the others' is a sign of recruitment.
    elsewhere = (squares.sum() - squares) / np.maximum(rest - len(sites) + 1, 1)
    ratios = variance / (elsewhere + 1e-12 * squares.sum())
    ratios = np.append(ratios[size >= _FAIR_SIZE], ratios[worst])
    alike = ratios.min() > 1 / 4 and ratios.max() < 4
    if column.words & _IMAGE_WORDS or (alike and not column.words & _RECORD_WORDS):
        yield finding(
            "shifted",
            f"The covariate {column.name!r} differs strongly by site: at {sites.index[worst]!r} it "
            f"lies {gaps[worst]:.1f} standard deviations from the rest. That does no harm if the "
            "participants really differ. If the scanner measures it differently, as can happen "
            "with head size, keeping its effect puts a site effect into the matrices. In that "
            "case, harmonize that column first, or leave it out of the formula.",
        )


def _gaps(sizes: Any, sums: Floats, spreads: Any = None) -> tuple[Floats, Floats]:
    """Compare each group's means with those of the rest, from its size and its `sums`, (M, k).

    Return the gaps in standard deviations, and the two-sided p-value of each that is large. Without
    `spreads`, the sums count categories, and the test is Fisher's exact one.
    """
    n, totals, sizes = sizes.sum(), sums.sum(axis=0), sizes[:, None]
    spans = sizes * (1 - sizes / n)
    binomial = np.sqrt(np.maximum(totals / n * (1 - totals / n), 1e-12))
    gaps = np.abs(sums - sizes * totals / n) / spans / (binomial if spreads is None else spreads)
    tails = np.where(gaps >= _APART, ndtr(-gaps * np.sqrt(spans)), 1)
    for row, column in np.argwhere((gaps >= _APART) & (spreads is None)):
        tails[row, column] = exact_tail(sums[row, column], n, totals[column], sizes[row, 0])
    return gaps, 2 * tails


def exact_tail(found: float, n: int, total: float, drawn: int) -> float:
    """Return the smaller tail of the hypergeometric distribution, without the slow scipy.stats."""
    k = np.arange(drawn + 1)
    cells = np.array([k, total - k, drawn - k, n - total - drawn + k])
    chances = softmax(-gammaln(cells + 1).sum(axis=0))  # A negative cell has no chance.
    return float(min(chances[k <= found].sum(), chances[k >= found].sum()))


def _changes_with_site(matrix: Floats, site: Any, participant: Any) -> bool:
    """Tell whether a covariate's changes within participants follow their changes of site."""
    participants = Participants.of(participant)
    if not participants.repeated:
        return False
    changes = participants.deviations(matrix)
    total = (changes**2).sum()
    travels = pd.Series(site).groupby(participant).transform("nunique").to_numpy() > 1
    if total <= 1e-12 * (matrix**2).sum() or not travels.any():
        return False
    moves = participants.deviations(1.0 * (site[:, None] == np.unique(site[travels])))
    fit, _, rank, _ = np.linalg.lstsq(moves, changes, rcond=1e-9)
    left = len(site) - len(participants) - rank
    return bool(left > 2 and ((moves @ fit) ** 2).sum() / total > 0.9)


def _participant_columns(table: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns that are no ids, dates, remarks or batches, without missing-value codes."""
    return (each for each in informative_columns(table) if not _looks_like_batch(each))


def _categories(column: Column) -> Any:
    """Return the values as text in lower case."""
    return np.char.lower(np.char.strip(as_text(column.values)))


def _gap(column: Column, trained: Summary | None) -> float:
    """Return how far a site lies from the training, in SDs, or 0 unless that is far and certain."""
    if trained is None:
        # The training table of a study of controls often has no column for the diagnosis.
        words = set(_categories(column)[0].replace("_", " ").split())
        one_group = len(column.levels) == 1 and not words & _HEALTHY
        return float(one_group and column.is_diagnosis)
    sizes = np.array([len(column.values), trained["count"]])
    if "sd" in trained and column.numeric:
        scores = np.clip((column.values - trained["mean"]) / trained["sd"], -3, 3)
        gaps, chances = _gaps(sizes, np.array([[scores.sum()], [0]]), spreads=1)
    elif levels := trained.get("levels"):
        own = _categories(column)
        counts = np.array([[(own == level).sum() for level in levels], [*levels.values()]])
        # The last category holds all that the training had seldom or never.
        counts = np.column_stack([counts, sizes - counts.sum(axis=1)])
        gaps, chances = _gaps(sizes, counts)
        chances *= max(counts.any(axis=0).sum() - 1, 1)
    else:
        return 0.0
    return float(gaps[chances < 20 * _CHANCE].max(initial=0))
