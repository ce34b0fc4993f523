"""Check the workflow's config, and derive each rule's settings from it.

Snakemake imports this module whenever it starts, so it must import quickly.
"""

import difflib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, get_args

import jsonschema
import yaml

from slacc import kinds
from slacc.checking import allowances
from slacc.exceptions import InputError, naming, raise_together
from slacc.kinds import FISHER_Z, OWN_REPRESENTATION, REPRESENTATIONS, SPECTRAL, space_of
from slacc.options import (
    AssociationOptions,
    FitOptions,
    NormsOptions,
    OutputOptions,
    ReadingOptions,
)

ALL_REPRESENTATIONS = (*REPRESENTATIONS, *OWN_REPRESENTATION.values())
# These apply to a source whose section has no such key.
_DATA = {
    "input": "timeseries",
    "formula": "age + sex + diagnosis",
    "remove": None,
    "fit_on": None,
    "skip_incomplete": True,
    "min_site_size": 1,
}
_CANDIDATES = (10, 20, 30, 41, 55, 73, 90)
_FOR_ANY_IMAGES = ("min_coverage", "high_pass", "low_pass")
# No variant may change these. The seed and the test fraction decide the splits, which all share.
_COMMON = "source name seed evaluation.test_fraction demo variants cluster simulations"
_TYPES: dict[Any, str] = {bool: "boolean", int: "integer", float: "number", type(None): "null"}


class Config:
    """The workflow's settings, which have their defaults filled in and are checked at once."""

    def __init__(self, values: dict[str, Any], schema: dict[str, Any], variant: str = "") -> None:
        values = _typed(values, schema)
        errors = jsonschema.Draft202012Validator(schema).iter_errors(values)
        raise_together([text for error in errors for text in _explain(error)])
        allowances(values["allow"])
        self.values = values
        self.source: str = values["source"]
        self.name: str = values["name"] or self.source
        self.variant = variant
        self.title = f"{self.name}-{variant}" if variant else self.name
        self.data = _DATA | values[self.source]  # the section of the source
        self.kind: str = self.data["input"]
        self.harvard_oxford = self.source == "abide" and self.data["atlas"] == "ho"
        # The estimator's parameters that say which effects are kept, and from which scans.
        self.design = {key: self.data[key] for key in ("formula", "remove", "fit_on")}
        self.splitting = {"test_fraction": self["evaluation.test_fraction"], "seed": self["seed"]}

        usual = [SPECTRAL] if self.source == "study" else [*REPRESENTATIONS]
        values["connectivity"]["representations"] = self["connectivity.representations"] or usual
        own = OWN_REPRESENTATION.get(self.kind)
        self.representations: list[str] = [own] if own else self["connectivity.representations"]
        self.spaces = [*dict.fromkeys(map(space_of, self.representations))]
        self.lead = kinds.recommended(self.representations)  # The report recommends this one.
        selection = values["selection"]
        selection["rule"] = selection["rule"] or ("fixed" if selection["fixed"] else "bic")
        if selection["candidates"] is None:
            selection["candidates"] = [] if selection["fixed"] else [*_CANDIDATES]
        raise_together([*self._conflicts()])
        ReadingOptions.of(**self.reading)  # The options check their own ranges.
        AssociationOptions(**self.testing)

    def __getitem__(self, key: str) -> Any:
        """Look up a section, or a setting such as "selection.rule"."""
        section, _, setting = key.partition(".")
        return self.values[section][setting] if setting else self.values[section]

    @property
    def resolved(self) -> dict[str, Any]:
        """The settings that affect the report's results."""
        unused = {"abide", "study", "demo", "images", "cluster", "download", "overwrite"}
        unused |= {"simulations", "associations", "prediction", "norms", "variants"}
        unused -= {self.source, "images" if self.kind == "image" else ""}
        return {k: v for k, v in self.values.items() if k not in unused} | {"name": self.title}

    @property
    def reading(self) -> dict[str, Any]:
        """The reading options."""
        given = self.data | {"where": self["where"], "atlas": None}
        if self.kind == "image":  # ABIDE has its own atlas, and no confounds files.
            keys = self["images"] if self.source == "study" else _FOR_ANY_IMAGES
            given |= {key: self["images"][key] for key in keys}
        if self.harvard_oxford and given["drop_regions"] is None:
            given["drop_regions"] = ["3455"]
        return {
            each.name: given[each.name] for each in fields(ReadingOptions) if each.name in given
        }

    @property
    def terms(self) -> str | None:
        """The terms that a user's table must be complete for. The other sources always are."""
        return FitOptions(**self.design).terms if self.source == "study" else ""

    @property
    def listing(self) -> dict[str, Any]:
        """The settings that say which scans there are."""
        data = self.data
        if self.source != "abide":
            table = data.get("table") or f"results/{self.name}/synthetic-data/subjects.tsv"
            return {"table": table, "reading": self.reading, **self.design}
        cohort = {key: data[key] for key in ("max_mean_fd", "merge_sites", "extra_covariates")}
        files = {key: data[key] for key in ("pipeline", "strategy")}
        files["derivative"] = "func_preproc" if self.kind == "image" else f"rois_{data['atlas']}"
        own = {key: data[key] for key in ("source", "input", "atlas", "fit_on")}
        return own | {"files": files, "cohort": cohort | {"where": self["where"]}}

    @property
    def testing(self) -> dict[str, Any]:
        """The options of `associate`."""
        options = {
            k: v for k, v in self["associations"].items() if k not in ("enabled", "matrices")
        }
        if options["formula"] is None:
            options["formula"] = self.data["formula"]
        if options["patterns"] is None and not self["consensus.resamples"]:
            options["patterns"] = 0
        return options | {"seed": self["seed"]}

    def model(self, space: str) -> dict[str, Any]:
        """Return the estimator's parameters for a fit to the modelled values of a space."""
        center = self["model.center"]
        center = kinds.estimator_settings(space)["center"] if center is None else center
        missing = self.data.get("missing", "error")
        return {**self["model"], **self.design, "center": center, "missing": missing}

    def final_model(self, representation: str) -> dict[str, Any]:
        """Return the parameters of the model that writes a representation's matrices."""
        output = {key: self["output"][key] for key in ("harmonization", "reference_site")}
        return kinds.estimator_settings(representation) | self.model(representation) | output

    def log_offset(self, representation: str) -> float:
        """Return the offset. Other representations get the default, so an edit spares them."""
        uses_it = representation == kinds.MATRIX_LOG
        return float(self["connectivity.log_offset"]) if uses_it else kinds.LOG_OFFSET

    def fixed(self, space: str) -> int | None:
        """Return the number of patterns that the config fixes for a space, if any."""
        fixed = self["selection.fixed"]
        if not isinstance(fixed, dict):
            return fixed
        return next((count for name, count in fixed.items() if space_of(name) == space), None)

    def candidates(self, space: str) -> list[int]:
        """List the numbers of patterns to fit, which include any fixed number."""
        return sorted(filter(None, {*self["selection.candidates"], self.fixed(space)}))

    def halvings(self, space: str) -> int:
        """Count the halvings. A curve that is only shown is computed for the lead's space alone."""
        wanted = self["selection.rule"] == "stability" or space == space_of(self.lead)
        return int(self["selection.halvings"]) if wanted and self["selection.candidates"] else 0

    def _conflicts(self) -> Iterator[str]:
        """Yield a message for each pair of settings that do not agree."""
        selection = self["selection"]
        if self.source == "study" and not self["study.table"]:
            yield "source is study, so study.table must name your subjects table."
        if self.source == "abide" and self["study.table"]:
            yield "study.table is set, but source is abide. Add `source: study`."
        if self.kind == "image" and self.source == "study" and not self["images.atlas"]:
            yield "study.input is image, so images.atlas must name a label atlas."
        if self.kind == "image" and self.source == "abide" and self["abide.atlas"] != "ho":
            yield "abide.input is image, which works only with `atlas: ho`."
        if self.kind in OWN_REPRESENTATION and self["output.valid_correlation"]:
            yield f"output.valid_correlation needs correlations, but study.input is {self.kind}."
        if selection["rule"] == "fixed" and not all(map(self.fixed, self.spaces)):
            yield "selection.fixed must give a number of patterns for each representation."
        if selection["rule"] != "fixed" and selection["fixed"]:
            yield (
                f"selection.fixed is set, but selection.rule is {selection['rule']}. Set the rule "
                "to fixed, or set selection.fixed to null."
            )
        counts = selection["fixed"] if isinstance(selection["fixed"], dict) else {}
        if len({counts[name] for name in (FISHER_Z, SPECTRAL) if name in counts}) > 1:
            yield "selection.fixed: spectral has the patterns of fisher-z, so give them one L."
        if selection["rule"] == "stability" and not selection["halvings"]:
            yield "selection.rule is stability, so selection.halvings must be 1 or more."
        if selection["rule"] != "fixed" and not selection["candidates"]:
            yield "selection.candidates is empty. List at least one number of patterns."


def analyses(values: dict[str, Any], schema: dict[str, Any]) -> dict[str, Config]:
    """Check the main analysis and each variant, and return them by their folders in results/."""
    main = Config(values, schema)
    found = {main.name: main}
    for name, changes in main["variants"].items():
        with naming(f"The variant {name!r}"):
            variant = Config(merged(values, changes), schema, name)
            if changed := [key for key in _COMMON.split() if variant[key] != main[key]]:
                raise InputError(
                    f"All variants share the setting {changed[0]}. To change it, make another run "
                    "with a `name` of its own."
                )
        found[f"{main.name}/variants/{name}"] = variant
    return found


def read_schema(path: Path) -> dict[str, Any]:
    """Read the config's schema, and add the options that the package itself declares."""
    schema: dict[str, Any] = yaml.safe_load(path.read_text("utf-8"))
    sections = schema["properties"]
    places = [(each.metadata["section"], each) for each in fields(ReadingOptions)]
    places += [("output", each) for each in fields(OutputOptions)]
    places += [("associations", each) for each in fields(AssociationOptions)]
    places += [("norms", each) for each in fields(NormsOptions)]
    for section, option in places:
        if option.name not in ("where", "seed"):  # These hold for the whole workflow.
            sections[section].setdefault("properties", {})[option.name] = _schema_of(option)
    counts = {name: {"type": "integer", "minimum": 1} for name in ALL_REPRESENTATIONS}
    sections["selection"]["properties"]["fixed"]["properties"] = counts
    return schema


def merged(default: Any, value: Any) -> Any:
    """Lay settings over others. As with --configfile, mappings merge and other values replace."""
    if not (isinstance(default, dict) and isinstance(value, dict)):
        return value
    return default | {key: merged(default.get(key), each) for key, each in value.items()}


def _schema_of(option: Field[Any]) -> dict[str, Any]:
    """Describe the values that an option takes."""
    if choices := option.metadata["choices"]:
        default = "auto" if option.name == "input" else option.default
        return {"enum": [*dict.fromkeys([default, *choices])]}
    if option.type == Sequence[str]:
        return {"type": "array", "items": {"type": ["string", "number"]}}
    return {"type": [_TYPES.get(each, "string") for each in get_args(option.type) or [option.type]]}


def _typed(value: Any, schema: dict[str, Any]) -> Any:
    """Copy the settings, with the types that the schema asks for.

    Snakemake reads each nested value of --config as text, and YAML does so with 1e-6.
    """
    if isinstance(value, dict):
        return {k: _typed(v, schema.get("properties", {}).get(k, {})) for k, v in value.items()}
    if isinstance(value, str) and schema:
        is_valid = jsonschema.Draft202012Validator(schema).is_valid
        with suppress(ValueError):
            parsed = json.loads(value.lower())
            if is_valid(parsed) and (parsed is None or not is_valid(value)):
                return parsed
    if isinstance(value, list) or ("items" in schema and value is not None):
        items = value if isinstance(value, list) else [value]
        return [_typed(each, schema.get("items", {})) for each in items]
    return value


def _explain(error: jsonschema.ValidationError) -> Iterator[str]:
    """Say in plain words which setting breaks the schema."""
    section = "".join(f"{part}." for part in error.absolute_path)
    if error.validator == "additionalProperties":
        known: Any = error.schema
        for key in sorted(set(map(str, error.instance)) - set(known["properties"])):
            close = difflib.get_close_matches(key, known["properties"], 1)
            hint = f" Did you mean {close[0]}?" if close else ""
            yield f"Unknown setting {section}{key}.{hint}"
    else:
        yield f"Setting {section.rstrip('.')}: {error.message}."
