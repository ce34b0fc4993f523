"""What a model remembers of its training files, so that later files are read in the same way."""

from dataclasses import asdict, dataclass
from typing import Any

from slacc.connectivity.conventions import LOG_OFFSET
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
