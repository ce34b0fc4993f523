"""Find out from an output folder's manifest how the matrices in it were harmonized."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from slacc._files import sha256
from slacc.exceptions import Problem
from slacc.formats.tables import read_tsv
from slacc.model import persistence
from slacc.model.column import Condition
from slacc.model.design import term_name, variables
from slacc.model.formula import Term
from slacc.model.state import Fitted
from slacc.output.folder import EXCLUDED, LISTING, MODEL, record_of
from slacc.study.regions import RegionSet
from slacc.study.study import Provenance, Study

_DEEPEST = 4  # A BIDS matrix lies this many folders below the top.
_STABLE = ("stable_patterns.tsv", "stable_selection.tsv", "stable_summary.tsv")


@dataclass(frozen=True)
class Harmonization:
    """What is known of how a study's matrices were harmonized."""

    model: Fitted | None = None
    patterns: Path | None = None  # the folder of its stable patterns, if it found any
    messages: Sequence[str] = ()  # of its checks
    settings: Mapping[str, Any] = field(default_factory=dict)  # as its manifest records them
    excluded: Mapping[str, int] = field(default_factory=dict)  # the number of scans for each cause
    n_scans: int = 0  # that it wrote

    def regions_of(self, study: Study) -> RegionSet:
        """Return the model's regions if they are the study's, since it knows their atlas."""
        known = Provenance.of(self.model).regions if self.model else study.region_set
        return known if known.kept == study.regions else study.region_set

    @property
    def kept(self) -> list[str]:
        """The terms whose effects the model kept."""
        return [] if self.model is None else [*map(term_name, self.model.design.kept().terms)]

    @property
    def removed_terms(self) -> list[Term]:
        """The terms whose effects the model removed."""
        return [] if self.model is None else self.model.design.terms[len(self.kept) :]

    @property
    def removed(self) -> list[str]:
        return [*map(term_name, self.removed_terms)]

    @property
    def columns(self) -> list[str] | None:
        """The columns that the model used, or None if it is not known."""
        if self.model is None:
            return None
        return [*variables(self.model.design.terms), *filter(None, [self.fit_on_column])]

    @property
    def fit_on(self) -> str | None:
        """The condition for the scans that the model was fitted to, as "column=value"."""
        return None if self.model is None else self.model.options.fit_on

    @property
    def fit_on_column(self) -> str:
        """The column of that condition, or "" if there is none."""
        return Condition.of(self.fit_on, "fit_on").column if self.fit_on else ""


def harmonization_of(matrix: Path) -> Harmonization | None:
    """Describe the run that wrote this file of matrices, or return None if slacc did not."""
    matrix = matrix.absolute()
    for folder in matrix.parents[:_DEEPEST]:
        if matrix.relative_to(folder).as_posix() in (manifest := record_of(folder))["files"]:
            break
    else:
        return None
    # Up to release 3, the model lay beside the matrices, or in the workflow's folder of models.
    places = [folder / MODEL, folder / f"../../models/{folder.name}.npz"]
    checksum = manifest["files"].get(MODEL)
    if recorded := manifest.get("model"):
        places, checksum = [folder / recorded["path"]], recorded["sha256"]
    found = (path for path in places if path.is_file() and checksum in (None, sha256(path)))
    model = next(found, None)
    beside = [model.parent, model.parent / f"../patterns/{model.stem}"] if model else []
    left_out = _count_rows(folder / EXCLUDED)  # Older manifests do not count the causes.
    return Harmonization(
        model=persistence.read(model) if model else None,
        patterns=next(filter(_has_stable_patterns, beside), None),
        messages=[Problem(**each) for each in manifest.get("warnings", ())],
        settings=manifest.get("settings") or {},
        excluded=manifest.get("excluded", {"for various reasons": left_out} if left_out else {}),
        n_scans=_count_rows(folder / LISTING),
    )


def _count_rows(table: Path) -> int:
    return len(read_tsv(table)) if table.is_file() else 0


def _has_stable_patterns(folder: Path) -> bool:
    """Tell whether a folder holds stable patterns that nobody is known to have changed."""
    record = record_of(folder)
    if not all((folder / name).is_file() for name in _STABLE):
        return False
    checksums = {name: sha256(folder / name) for name in _STABLE}
    return "format" not in record or checksums.items() <= record["files"].items()
