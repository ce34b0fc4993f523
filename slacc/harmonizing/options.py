"""The options of a fit, for every command that makes or plans one. It must import quickly."""

from dataclasses import dataclass

from slacc.connectivity.conventions import REPRESENTATIONS
from slacc.errors import InputError
from slacc.options import option

FOLDS, HALVINGS = 5, 3


@dataclass(frozen=True)
class FitOptions:
    formula: str | None = option(
        None, "The effects to keep, such as 'age + I(age**2) + sex'. By default every column."
    )
    patterns: str | None = option(
        None,
        "The number of patterns, or candidates such as 10,20,40. "
        "By default 20, or half the regions if that is fewer.",
    )
    select: str = option(
        "bic",
        "How to choose among candidates. Stability brings its own, from 2 to 30, if none is given.",
        choices=("bic", "ebic", "cv", "stability"),
    )
    representation: str | None = option(
        None,
        "How correlations are modelled. By default spectral for harmonize, and fisher-z for fit.",
        choices=REPRESENTATIONS,
    )
    harmonization: str = option(
        "pooled", "This project's map, or the published one.", choices=("pooled", "paper")
    )
    reference_site: str | None = option(
        None, "Harmonize towards this site, and leave its data unchanged."
    )
    max_iter: int = option(500, "The most iterations of a fit.")

    def __post_init__(self) -> None:
        if not all(part.isdecimal() and int(part) > 0 for part in self._parts):
            raise InputError(f"--patterns must be like 20 or 10,20,40, got {self.patterns!r}.")

    @property
    def candidates(self) -> list[int]:
        """The numbers of patterns that were asked for, ascending."""
        return sorted({int(part) for part in self._parts})

    @property
    def _parts(self) -> list[str]:
        return [] if self.patterns is None else [part.strip() for part in self.patterns.split(",")]
