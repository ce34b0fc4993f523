"""Check the workflow's config, and work out what follows from it. It must import quickly."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from slacc.exceptions import raise_together
from slacc.kinds import (
    FISHER_Z,
    LOG_OFFSET,
    MATRIX_LOG,
    OWN_REPRESENTATION,
    REPRESENTATIONS,
    SPECTRAL,
    estimator_settings,
    recommended,
    space_of,
)
from slacc.options import NOT_CORRELATIONS, ReadingOptions

ALL_REPRESENTATIONS = (*REPRESENTATIONS, *OWN_REPRESENTATION.values())
SOURCES = ("abide", "study", "demo")
DEMO_FORMULA = "age + sex + diagnosis"
_TASKS_A_JOB = {"demo": 4, "abide": 2, "study": 1}  # starting a job costs as much as a small task


@dataclass(frozen=True)
class Config:
    values: dict[str, Any]

    @classmethod
    def checked(cls, values: dict[str, Any], schema: Path) -> "Config":
        validator = jsonschema.Draft202012Validator(read_schema(schema))
        raise_together(
            [text for error in validator.iter_errors(values) for text in _explain(error)]
        )
        config = cls(values)
        raise_together(list(config._conflicts()))
        return config

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    @property
    def source(self) -> str:
        return str(self["source"])

    @property
    def name(self) -> str:
        return str(self["name"] or self.source)

    @property
    def kind(self) -> str:
        return str(self[self.source].get("input", "timeseries"))

    @property
    def harvard_oxford(self) -> bool:
        """Whether the regions are those of ABIDE's atlas, whose names and networks are known."""
        return self.source == "abide" and self["abide"]["atlas"] == "ho"

    @property
    def formula(self) -> str | None:
        formula: str | None = self[self.source].get("formula", DEMO_FORMULA)
        return formula

    @property
    def representations(self) -> list[str]:
        if self.kind in NOT_CORRELATIONS:
            return [OWN_REPRESENTATION[self.kind]]
        return list(self["connectivity"]["representations"])

    @property
    def spaces(self) -> list[str]:
        """Those in which patterns are fitted, and the paper's comparison is made."""
        return list(dict.fromkeys(map(space_of, self.representations)))

    @property
    def lead(self) -> str:
        """The representation that the report recommends, and whose stable patterns it shows."""
        return recommended(self.representations)

    @property
    def splitting(self) -> dict[str, Any]:
        return {"test_fraction": self["evaluation"]["test_fraction"], "seed": self["seed"]}

    @property
    def abide_files(self) -> dict[str, str]:
        abide = self["abide"]
        derivative = "func_preproc" if abide["input"] == "image" else f"rois_{abide['atlas']}"
        return {
            "pipeline": abide["pipeline"],
            "strategy": abide["strategy"],
            "derivative": derivative,
        }

    @property
    def abide_rules(self) -> dict[str, Any]:
        return {k: self["abide"][k] for k in ("max_mean_fd", "merge_sites", "extra_covariates")}

    @property
    def resolved(self) -> dict[str, Any]:
        """The settings that bear on the report's results."""
        unused = {*SOURCES, "cluster", "download", "simulations"} - {self.source}
        unused |= set() if self.kind == "image" else {"images"}
        return {k: v for k, v in self.values.items() if k not in unused} | {"name": self.name}

    def reading(self, rule: str | None = None) -> dict[str, Any]:
        """The reading options, or just those that a `rule` ahead of the cohort needs."""
        own = {"input": self.kind, "skip_incomplete": True} | self[self.source]
        if self.harvard_oxford and own["drop_regions"] is None:
            own["drop_regions"] = ["3455"]
        sections = {"study": own, "images": self["images"] if self.kind == "image" else {}}
        if self.source == "abide":  # it brings its own atlas, and its images are already cleaned
            sections["images"] = {
                k: v for k, v in sections["images"].items() if k == "min_coverage"
            }
        return {
            option.name: section[option.name]
            for option in fields(ReadingOptions)
            if option.name in (section := sections[option.metadata["section"]])
            and rule in (None, *option.metadata.get("needed_by", ()))
        }

    def model(self, space: str) -> dict[str, Any]:
        """The estimator's parameters, for modelled values."""
        center = self["model"]["center"]
        center = estimator_settings(space)["center"] if center is None else center
        missing = self.reading().get("missing", "error")
        return {**self["model"], "center": center, "formula": self.formula, "missing": missing}

    def final_model(self, representation: str) -> dict[str, Any]:
        """Those of the model that writes the matrices."""
        output = {key: self["output"][key] for key in ("harmonization", "reference_site")}
        return estimator_settings(representation) | self.model(representation) | output

    def log_offset(self, representation: str) -> float:
        """The default elsewhere, so that editing it reruns the matrix logarithm alone."""
        offset = self["connectivity"]["log_offset"]
        return float(offset) if representation == MATRIX_LOG else LOG_OFFSET

    def fixed(self, space: str) -> int | None:
        fixed = self["selection"]["fixed"] if self["selection"]["rule"] == "fixed" else None
        if not isinstance(fixed, dict):
            return fixed
        return next((count for name, count in fixed.items() if space_of(name) == space), None)

    def candidates(self, space: str) -> list[int]:
        fixed = self.fixed(space)
        return sorted({*self["selection"]["candidates"], *([fixed] if fixed else [])})

    def halvings(self, space: str) -> int:
        """A curve that chooses nothing is drawn for the recommended representation alone."""
        wanted = self["selection"]["rule"] == "stability" or space == space_of(self.lead)
        return int(self["selection"]["halvings"]) if wanted else 0

    def batches(self, study: str) -> list[str]:
        """Ranges of a simulation's replicates, as "start-stop"."""
        total, size = (self["simulations"][study][key] for key in ("replicates", "batch_size"))
        return [f"{start}-{min(start + size, total)}" for start in range(0, total, size)]

    def jobs(self, numbers: Sequence[int], size: int = 1) -> list[str]:
        """The tasks of each job, as "0+1+2"."""
        size *= _TASKS_A_JOB[self.source]
        parts = (numbers[start : start + size] for start in range(0, len(numbers), size))
        return ["+".join(map(str, part)) for part in parts]

    def _conflicts(self) -> Iterator[str]:
        selection = self["selection"]
        if self.source == "study" and not self["study"]["table"]:
            yield "source is study, so study.table must name your subjects table."
        if self.source == "abide" and self["study"]["table"]:
            yield "study.table is set, but source is abide. Add `source: study`."
        if self.kind == "image" and self.source == "study" and not self["images"]["atlas"]:
            yield "study.input is image, so images.atlas must name a label atlas."
        if self.kind == "image" and self.source == "abide" and self["abide"]["atlas"] != "ho":
            yield "abide.input is image, which works with `atlas: ho` alone."
        if self.kind in NOT_CORRELATIONS and self["output"]["valid_correlation"]:
            yield f"output.valid_correlation needs correlations, but study.input is {self.kind}."
        if selection["rule"] == "fixed" and not all(map(self.fixed, self.spaces)):
            yield "selection.rule is fixed, so selection.fixed must give L for each representation."
        counts = selection["fixed"] if isinstance(selection["fixed"], dict) else {}
        if len({counts[name] for name in (FISHER_Z, SPECTRAL) if name in counts}) > 1:
            yield "selection.fixed: spectral has the patterns of fisher-z, so give them one L."
        if selection["rule"] == "stability" and not selection["halvings"]:
            yield "selection.rule is stability, so selection.halvings must be 1 or more."
        if selection["rule"] != "fixed" and not selection["candidates"]:
            yield "selection.candidates is empty."


def read_schema(path: Path) -> dict[str, Any]:
    """Read the config's schema, and add the choices that the package itself declares."""
    schema: dict[str, Any] = yaml.safe_load(path.read_text("utf-8"))
    sections = schema["properties"]
    for option in fields(ReadingOptions):
        if choices := option.metadata["choices"]:
            default = "auto" if option.name == "input" else option.default
            settings = sections[option.metadata["section"]]["properties"]
            settings[option.name] = {"enum": list(dict.fromkeys([default, *choices]))}
    counts = {name: {"type": "integer", "minimum": 1} for name in ALL_REPRESENTATIONS}
    sections["selection"]["properties"]["fixed"]["properties"] = counts
    return schema


def with_defaults(values: dict[str, Any], defaults: Path) -> dict[str, Any]:
    """Mappings are merged and all else replaces, as with Snakemake's --configfile."""

    def merged(default: Any, value: Any) -> Any:
        if not (isinstance(default, dict) and isinstance(value, dict)):
            return value
        return default | {key: merged(default.get(key), each) for key, each in value.items()}

    return dict(merged(yaml.safe_load(defaults.read_text("utf-8")), values))


def _explain(error: jsonschema.ValidationError) -> Iterator[str]:
    section = "".join(f"{part}." for part in error.absolute_path)
    if error.validator == "additionalProperties":
        known: Any = error.schema
        for key in sorted(set(map(str, error.instance)) - set(known["properties"])):
            close = difflib.get_close_matches(key, known["properties"], 1)
            yield f"Unknown setting {section}{key}." + (
                f" Did you mean {close[0]}?" if close else ""
            )
    else:
        exponent = (
            isinstance(error.instance, str) and "e-" in error.instance and "number" in error.message
        )
        hint = " YAML needs a decimal point, as in 1.0e-6." if exponent else ""
        yield f"Setting {section.rstrip('.')}: {error.message}.{hint}"
