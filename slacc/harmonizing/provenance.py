"""What a model remembers of its training files, so that later files are read in the same way."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from slacc.connectivity.conventions import AS_GIVEN, LOG_OFFSET
from slacc.errors import InputError
from slacc.model.estimator import SLACC
from slacc.model.internals import reading_of, record_reading
from slacc.study.matching import RegionSet


@dataclass(frozen=True)
class Provenance:
    kind: str | None
    representation: str | None
    log_offset: float
    regions: RegionSet

    def record_in(self, model: SLACC) -> None:
        model.input_kind_, model.representation_ = self.kind, self.representation
        model.regions_ = self.regions.kept
        record_reading(model, {"log_offset": self.log_offset, "regions": asdict(self.regions)})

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
        return cls(model.input_kind_, model.representation_, reading["log_offset"], regions)

    def for_files(self, stated_kind: str | None) -> "Provenance":
        """How to model new files, which are of the training files' kind unless one is stated."""
        kind = stated_kind or self.kind
        if kind is None:
            raise InputError(
                "This model was fitted in Python, so give --input: symmetric models the files' "
                "values as they are, and any other kind as Fisher z."
            )
        representation = self.representation or (AS_GIVEN if kind == "symmetric" else "fisher-z")
        if (kind == "symmetric") != (representation == AS_GIVEN):
            raise InputError(
                f"The model was fitted to {self.kind} files, and cannot take {kind} ones."
            )
        return replace(self, kind=kind, representation=representation)
