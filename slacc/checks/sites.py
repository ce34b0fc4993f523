"""Check for designs in which harmonization would remove biology or keep a scanner effect.

A column that is confounded with site is kept or removed together with the site effect. To check new
sites, a model stores a summary of each column. The summary holds no participant's value or id: only
rounded means and standard deviations, and the counts of categories that several participants share.
"""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr

from slacc._utils import Floats, Integers
from slacc.checking import finding, flag
from slacc.checks import covariates
from slacc.checks.covariates import USE_FORMULA
from slacc.exceptions import listed
from slacc.model.column import CONTROLS, Column
from slacc.model.data import Participants
from slacc.model.inputs import as_text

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
    """A column outside the formula, and the site at which it differs most from the rest."""

    column: Column
    site: str
    gap: float  # in standard deviations
    clear: bool = True  # whether it is so large, or so far beyond chance, that it may stop a run
    implied: bool = False  # whether a covariate of the formula divides the participants alike

    @property
    def is_grave(self) -> bool:
        """Whether it is a diagnosis of most participants, whose effect nothing protects."""
        known = self.column.known.mean() > 0.5
        return self.column.is_diagnosis and known and self.clear and not self.implied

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


def check_protected(
    column: Column, site: Integers, names: Any, participant: Integers
) -> Iterator[str]:
    """Check a column of the formula. `site` indexes `names`."""
    share, p = between_sites(column.matrix, site)
    if _looks_like_batch(column) and imbalance(column, site, names):
        yield finding(
            "confounded",
            f"The covariate {column.name!r} seems to describe the scanner, and differs by site, so "
            "keeping its effect would keep the site's. Leave it out. If it varies within sites, "
            f"make it part of the site's label. {USE_FORMULA}",
            column.name,
        )
    elif _looks_like_batch(column):
        yield finding(
            "shifted",
            f"The covariate {column.name!r} looks like a batch, and its effect is kept. To remove "
            f"it, make it part of the site's label and leave it out. {USE_FORMULA}",
        )
    elif share >= _NEARLY_FIXED and p < _CHANCE:
        yield finding(
            "shifted",
            f"The covariate {column.name!r} is nearly fixed within sites ({share:.0%} of its "
            "variance lies between them). Its effect is kept, but it is estimated only from the "
            "small differences within sites, and so is less certain than usual.",
        )
    elif _changes_with_site(column.matrix, site, participant):
        yield finding(
            "visits",
            f"Within a participant, {column.name!r} changes when the site does, so repeated scans "
            "cannot separate its effect from the site's. The fit relies on differences between "
            "participants.",
        )
    elif column.numeric and len(column.levels) > 2:
        yield from _shifted(column, site, names, participant)


def check_left_out(column: Column, site: Integers, names: Any) -> Iterator[Imbalance]:
    """Check a column that is not in the formula. `site` indexes `names`."""
    # Sites may differ in the number of visits. That is no confounding if all have a first visit.
    repeats = column.words and column.words <= _REPEAT_WORDS
    if repeats and set(site[column.coded[1] == 0]) == set(site):
        return
    if not _looks_like_batch(column) and (found := imbalance(column, site, names)):
        yield found


def imbalance(column: Column, site: Integers, names: Any) -> Imbalance | None:
    """Find the site at which a column differs most, if it differs strongly and beyond chance."""
    if len(column.levels) < 2 or len(set(site)) < 2:
        return None
    matrix = column.matrix
    levels = len(column.levels)
    if column.numeric:  # as ranks, so that a long tail raises no alarm
        matrix = (
            pd.DataFrame(matrix).rank().to_numpy() if levels > 2 else column.coded[1][:, None] * 1.0
        )
    share, p = between_sites(matrix, site)
    counts, sums = _by_site(matrix, site)
    n = len(site)
    totals = matrix.sum(axis=0)
    sizes = counts[:, None]
    spans = sizes * (1 - sizes / n)
    # These compare each site with the rest.
    distances = np.abs(sums - sizes * totals / n) / spans / matrix.std(axis=0)
    tails = ndtr(-distances * np.sqrt(spans))
    if (levels == 2 or not column.numeric) and (distances >= _APART).any():
        tails = _exact_tail(sums, n, totals, sizes)
    tests = 2 * len(counts) * (1 if column.numeric else levels - 1)
    apart = ((distances >= _APART) & (tails * tests < 20 * _CHANCE)).any(axis=1)
    least = min(p, float((tails * tests)[distances >= _APART].min(initial=1)))
    distances = distances.max(axis=1)
    strong = _STRONG_FOR_A_DIAGNOSIS if column.is_diagnosis else _STRONG
    if not (apart.any() or (share >= strong and p < _CHANCE)):
        return None
    worst = (distances * apart if apart.any() else distances).argmax()
    clear = least < _CHANCE / 10 or share >= _NEARLY_FIXED / 2
    return Imbalance(column, str(names[np.unique(site)[worst]]), float(distances[worst]), clear)


def unbalanced_columns(kept: pd.DataFrame, sites: Any) -> list[str]:
    """List the kept columns that differ clearly between sites, and give a note for a category.

    Harmonizing leaves a little of each site's effect, which a later test without site would take
    for such a column's. Nearly every study differs in age or sex, so those get no note.
    """
    names, site = np.unique(sites, return_inverse=True)
    columns = []
    for column in _participant_columns(kept):
        if (found := imbalance(column, site[column.known], names)) and found.clear:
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


def formula_message(unequal: list[Column], columns: list[str]) -> str:
    """Ask for a formula, since keeping these columns suits a test and spoils a prediction."""

    def flags(names: list[str]) -> str:
        terms = (name if name.isidentifier() else f"`{name}`" for name in names)
        formula = " + ".join(
            f"C({term})" if name in numbered else term
            for name, term in zip(names, terms, strict=True)
        )
        return f"--formula {shlex.quote(formula)}"

    numbered = [each.name for each in unequal if each.is_numbered_category]
    names = [each.name for each in unequal]
    batches = [each.name for each in unequal if _looks_like_batch(each)]
    for_test = flags([name for name in columns if name not in batches])
    for_prediction = flags([name for name in columns if name not in names]) + "".join(
        f" --allow {shlex.quote(f'left-out={each.name}')}" for each in unequal if each.is_diagnosis
    )
    advice = (
        f"To test its effect later, keep it with {for_test}. To predict it later, leave it out "
        f"with {for_prediction}, since a kept effect leaks the site into the prediction."
    )
    if batches == names:
        advice = f"It seems to describe the scanner, so leave it out with {for_test}."
    return finding(
        "formula",
        f"The column {listed(names)} differs clearly between sites, so it matters whether its "
        f"effect is kept, and no formula says so. {advice}",
        *names,
    )


def left_out_messages(imbalances: list[Imbalance], new_sites: bool = False) -> Iterator[str]:
    """Stop for each diagnosis, and give one note for the other columns."""

    def where(found: Imbalance) -> str:
        if new_sites:
            return f"between the new site {found.site!r} and the model's training scans,"
        return f"by site (most at {found.site!r})"

    advice = "add it to the formula"
    if new_sites:
        advice = "learn the site from participants like those of training"
    others = []
    for found in sorted(imbalances, key=lambda each: each.priority, reverse=True):
        if not found.is_grave:
            others += [] if found.column.is_motion else [found]  # Nobody wants that effect kept.
            continue
        controls = "" if new_sites else ", or learn the sites from the controls with --fit-on"
        yield finding(
            "left-out",
            f"The column {found.column.name!r} differs strongly {where(found)} and is not in the "
            f"formula, so the effect of the diagnosis would be removed with the site's. To keep "
            f"it, {advice}{controls}.",
            found.column.name,
        )
    if others:
        first = others.pop(0)
        named = [f"{each.column.name!r} (at {each.site!r})" for each in others[: _MOST_NAMED - 1]]
        rest = f" and {len(others) - len(named)} more columns" if len(others) > len(named) else ""
        likewise = f" The same holds for {', '.join(named)}{rest}." if others else ""
        yield finding(
            "imbalance",
            f"The column {first.column.name!r} differs strongly {where(first)} and is not in the "
            f"formula, so part of its effect is removed with the site's.{likewise} If you will "
            f"study its effect, {advice}.",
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
    names, site = np.unique(sites, return_inverse=True)
    imbalances = []
    for column in _participant_columns(table):
        summary = trained.get(column.name.casefold())
        parts = _split_by_site(column, site, names)
        if column.name in used:
            if summary and "sd" in summary:
                yield from _shifted_new_sites(column.name, parts, summary)
            continue
        distances = {name: _gap(part, summary) for name, part in parts.items()}
        worst = max(distances, key=distances.__getitem__)
        if distances[worst]:
            implied = is_implied(column, table[[name for name in used if name in table]])
            imbalances.append(Imbalance(column, worst, distances[worst], implied=implied))
    yield from left_out_messages(imbalances, new_sites=True)


def is_implied(column: Column, kept: pd.DataFrame) -> bool:
    """Tell whether a diagnosis among the `kept` columns has nearly the same groups, or coarser."""
    for other in (Column.of(series) for _, series in kept.items()):
        both = column.known & other.known
        if column.is_diagnosis and other.is_diagnosis and both.any():
            counts = pd.crosstab(column.values[both[column.known]], other.values[both[other.known]])
            if max(counts.max(axis=axis).sum() for axis in (0, 1)) >= 0.95 * both.sum():
                return True
    return False


def between_sites(matrix: Floats, site: Integers) -> tuple[float, float]:
    """Return the share of the columns' variance that lies between sites, and its p-value.

    The share is an adjusted R squared, so it is near zero if the sites differ only by chance.
    """
    counts, sums = _by_site(matrix - matrix.mean(axis=0), site)
    total = float(matrix.var(axis=0).sum() * len(matrix))
    site_freedom = len(counts) - 1
    residual_freedom = len(matrix) - len(counts)
    if not (site_freedom and residual_freedom and total > 0):
        return 0.0, 1.0
    share = min(float((sums**2 / counts[:, None]).sum()) / total, 1 - 1e-12)
    adjusted = 1 - (1 - share) * (site_freedom + residual_freedom) / residual_freedom
    ratio = share / site_freedom / ((1 - share) / residual_freedom)
    return max(adjusted, 0.0), float(fdtrc(site_freedom, residual_freedom, ratio))


def _looks_like_batch(column: Column) -> bool:
    """Tell whether a column's name and its few levels suggest a scanner or a protocol."""
    named = bool(_BATCH_WORDS & column.words) or any(n <= column.words for n in _BATCH_NAMES)
    return named and (not column.numeric or len(column.levels) <= len(column.values) / 4)


def _shifted(column: Column, site: Integers, names: Any, participant: Integers) -> Iterator[str]:
    """Look for a site whose scanner may measure the covariate too high or too low."""
    participants = pd.Series(column.values).groupby([site, participant]).mean()
    sites = participants.groupby(level=0).agg(["size", "mean", "var"]).fillna(0)
    size, mean, variance = sites.to_numpy().T
    rest = len(participants) - size
    squares = (size - 1) * variance
    if len(sites) < 2 or not squares.any():
        return
    distances = np.abs(mean - participants.mean()) * len(participants) / rest
    distances /= np.sqrt(squares.sum() / (len(participants) - len(sites)))
    elsewhere = (squares.sum() - squares) / np.maximum(rest - len(sites) + 1, 1)
    worst = int((distances / np.sqrt(1 / size + 1 / rest)).argmax())
    # Any site of a fair size whose spread is unlike the others' is a sign of recruitment.
    compared = (size >= _FAIR_SIZE) | (np.arange(len(size)) == worst)
    logarithms = np.log(
        (variance[compared] + 1e-300) / (elsewhere[compared] + 1e-12 * squares.sum())
    )
    ratio = np.exp(np.abs(logarithms).max() / 2)
    if _may_be_the_scanner(column, distances[worst], ratio, size[worst], rest[worst], len(sites)):
        yield _shifted_message(column.name, str(names[sites.index[worst]]), distances[worst])


def _may_be_the_scanner(
    column: Column, gap: float, spread_ratio: float, size: int, rest: int, tests: int = 1
) -> bool:
    """Tell whether a site's `gap` in a protected covariate may be a bias of its scanner.

    Sites that recruit different participants do no harm, because the formula protects that
    difference. The size of the gap cannot separate the two causes. But no scanner measures age, and
    a bias shifts all values of a site, whereas recruitment from a narrow range also changes their
    spread.
    """
    if gap < _SHIFTED or 2 * tests * ndtr(-gap / np.sqrt(1 / size + 1 / rest)) > 10 * _CHANCE:
        return False
    if column.words & _IMAGE_WORDS:
        return True
    return not column.words & _RECORD_WORDS and 0.5 < spread_ratio < 2


def _shifted_message(name: str, site: str, gap: float) -> str:
    """Word the note about a covariate that differs strongly at one site."""
    return finding(
        "shifted",
        f"The covariate {name!r} differs strongly by site: at {site!r} it lies {gap:.1f} standard "
        "deviations from the rest. That does no harm if the participants really differ. If the "
        "scanner measures it differently, as can happen with head size, keeping its effect puts a "
        "site effect into the matrices. In that case, harmonize that column first, or leave it "
        "out of the formula.",
    )


def _certain_gap(gap: float, size: int, rest: int) -> float:
    """Return a gap between two groups' means if it is large and beyond chance, and otherwise 0."""
    p = 2 * ndtr(-gap / np.sqrt(1 / size + 1 / rest))
    return float(gap) if gap >= _APART and p < 20 * _CHANCE else 0.0


def _certain_gap_in_shares(here: Integers, there: Integers) -> float:
    """Do the same for the counts of each category in two groups, by Fisher's exact test."""
    totals = here + there
    shares = totals / totals.sum()
    spreads = np.sqrt(np.maximum(shares * (1 - shares), 1e-12))
    distances = np.abs(here / here.sum() - there / there.sum()) / spreads
    p = 2 * _exact_tail(here, totals.sum(), totals, here.sum()) * (np.count_nonzero(totals) - 1)
    return float(distances[(distances >= _APART) & (p < 20 * _CHANCE)].max(initial=0))


def _exact_tail(found: Any, n: int, total: Any, drawn: Any) -> Any:
    """Return the smaller tail of the hypergeometric distribution, as in Fisher's exact test."""
    from scipy.stats import hypergeom  # It is slow to import.

    return np.minimum(
        hypergeom.cdf(found, n, total, drawn), hypergeom.sf(found - 1, n, total, drawn)
    )


def _changes_with_site(matrix: Floats, site: Integers, participant: Integers) -> bool:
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


def _by_site(matrix: Floats, site: Integers) -> tuple[Floats, Floats]:
    """Return the counts and the column sums of the sites that are present."""
    counts = np.bincount(site).astype(float)
    sums = np.column_stack([np.bincount(site, column) for column in matrix.T]).astype(float)
    return counts[counts > 0], sums[counts > 0]


def _participant_columns(table: pd.DataFrame) -> Iterator[Column]:
    """Yield the columns that are no ids, dates, remarks or batches, without missing-value codes."""
    for _, series in table.items():
        column = Column.of(series)
        if len(column.values) and not covariates.identifier_kind(column):
            column = column.without(covariates.missing_codes(column))
            if not _looks_like_batch(column):
                yield column


def _split_by_site(column: Column, site: Integers, names: Any) -> dict[str, Column]:
    """Return each site's part of a column, by the site's name."""
    own = site[column.known]
    return {str(names[index]): column.without(own != index) for index in np.unique(own)}


def _categories(column: Column) -> Any:
    """Return the values as text in lower case."""
    return np.char.lower(np.char.strip(as_text(column.values)))


def _gap(column: Column, trained: Summary | None) -> float:
    """Return how far a site lies from the training, in SDs, or 0 unless that is far and certain."""
    size = len(column.values)
    if trained is None:
        # The training table of a study of controls often has no column for the diagnosis.
        words = set(_categories(column)[0].replace("_", " ").split())
        one_group = len(column.levels) == 1 and not words & _HEALTHY
        return float(one_group and column.is_diagnosis)
    if "sd" in trained:
        if not column.numeric:
            return 0.0
        scores = np.clip((column.values - trained["mean"]) / trained["sd"], -3, 3)
        return _certain_gap(abs(scores.mean()), size, trained["count"])
    if not trained["levels"]:
        return 0.0
    own = _categories(column)
    here = np.array([(own == level).sum() for level in trained["levels"]])
    there = np.array(list(trained["levels"].values()))
    # The last category holds all that the training had seldom or never.
    here = np.append(here, size - here.sum())
    there = np.append(there, trained["count"] - there.sum())
    return _certain_gap_in_shares(here, there)


def _shifted_new_sites(name: str, parts: dict[str, Column], trained: Summary) -> Iterator[str]:
    """Find a new site whose scanner may bias a covariate of the formula."""
    shifted = []
    for site, part in parts.items():
        if part.numeric and len(part.values) > 2:
            gap = abs(part.values.mean() - trained["mean"]) / trained["sd"]
            ratio = part.values.std(ddof=1) / trained["sd"]
            if _may_be_the_scanner(part, gap, ratio, len(part.values), trained["count"]):
                shifted.append((gap, site))
    if shifted:
        gap, site = max(shifted)
        yield _shifted_message(name, site, gap)
