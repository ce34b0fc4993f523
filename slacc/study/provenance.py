"""What a model remembers of its training files, so that later files are read in the same way."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from slacc.exceptions import InputError
from slacc.kinds import AS_GIVEN, FISHER_Z, LOG_OFFSET, MEASURES, REPRESENTATIONS
from slacc.model.estimator import SLACC
from slacc.model.internals import reading_of, record_reading
from slacc.options import NOT_CORRELATIONS
from slacc.study.matching import RegionSet
from slacc.study.recipe import Recipe


@dataclass(frozen=True)
class Provenance:
    kind: str | None
    representation: str | None
    log_offset: float
    regions: RegionSet
    recipe: Recipe = field(default_factory=dict)

    def record_in(self, model: SLACC) -> None:
        model.input_kind_, model.representation_ = self.kind, self.representation
        model.regions_ = self.regions.kept
        reading = {"log_offset": self.log_offset, "regions": asdict(self.regions)}
        record_reading(model, reading | {"recipe": dict(self.recipe)})

    @classmethod
    def of(cls, model: SLACC) -> "Provenance":
        """A model that was fitted in Python knows only how many regions it has."""
        numbers = [str(i + 1) for i in range(len(model.patterns_))]
        unrecorded = {
            "in_files": model.regions_ or numbers,
            "dropped": [],
            "named": bool(model.regions_),
        }
        reading: dict[str, Any] = reading_of(model) or {
            "log_offset": LOG_OFFSET,
            "regions": unrecorded,
        }
        regions = RegionSet(**reading["regions"])
        own = next((name for name, each in MEASURES.items() if each == model.measure), None)
        kind = model.input_kind_ or (own if own in NOT_CORRELATIONS else None)
        representation, recipe = model.representation_ or own, reading.get("recipe", {})
        return cls(kind, representation, reading["log_offset"], regions, recipe)

    def for_files(self, stated_kind: str | None) -> "Provenance":
        """How to model new files, which are of the training files' kind unless one is stated."""
        kind = stated_kind or self.kind
        if kind is None and self.representation is None:
            raise InputError(
                "This model was fitted in Python, so give --input: symmetric models the files' "
                "values as they are, and time series or correlations are modelled as Fisher z."
            )
        representation = self.representation or (AS_GIVEN if kind in NOT_CORRELATIONS else FISHER_Z)
        if (kind in NOT_CORRELATIONS) == (representation in REPRESENTATIONS):
            raise InputError(
                f"The model was fitted to {self.kind or 'correlation'} files, and cannot take "
                f"{kind} ones."
            )
        if representation in NOT_CORRELATIONS:
            kind = representation  # so that the files are checked against its range
        return replace(self, kind=kind, representation=representation)
