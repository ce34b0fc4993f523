"""The reading options that shape a study's values, which a model keeps for later files."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from slacc.exceptions import holding_warnings, listed, warn
from slacc.options import ReadingOptions
from slacc.study.roster import Roster

Recipe = Mapping[str, Any]  # it holds only what JSON can, and is empty if nothing is known

_KEPT = ("variable", "edge_order", "orientation", "na_values", "symmetrize")
_CONFOUNDS = ("confound_columns", "confound_strategy")


def recipe_of(options: ReadingOptions, roster: Roster) -> Recipe:
    recipe = {name: getattr(options, name) for name in ("input", *_KEPT)}
    if options.stated_kind == "image":
        columns = sorted(options.confound_columns)
        if (roster.subjects["confounds"] != "").any() and not options.confound_strategy:
            columns = columns or ["*"]
        recipe |= {"confound_columns": columns, "confound_strategy": options.confound_strategy}
        recipe |= {"input": "image", "atlas": _atlas_digest(options)}
    return recipe | {"na_values": [*options.na_values]}


def following(options: ReadingOptions, recipe: Recipe) -> ReadingOptions:
    """With the model's options wherever none are given, for files of the same kind."""
    names = ["na_values"]
    if options.stated_kind in (None, recipe.get("input")):
        names = [*_KEPT, *_CONFOUNDS * (not any(getattr(options, name) for name in _CONFOUNDS))]
    taken = {name: recipe.get(name) for name in names if not getattr(options, name)}
    return replace(options, **{name: value for name, value in taken.items() if value})


def warn_of_departures(model: Recipe, now: Recipe) -> None:
    """Values that were made in another way carry a difference that the model cannot remove."""
    were_images, are_images = (each.get("input") == "image" for each in (model, now))
    if were_images and are_images:
        if _cleaning(model) != _cleaning(now):
            warn(
                f"The model's images had {_cleaning(model)} regressed out, and these have "
                f"{_cleaning(now)}, so their values are not alike."
            )
        if model["atlas"] not in (None, now["atlas"]):
            warn("The atlas is not the one that the model was fitted with.")
    elif were_images and any(model[name] for name in _CONFOUNDS):
        warn(
            f"The model's images had {_cleaning(model)} regressed out, which cannot be done to "
            f"{now['input']} files. See that they were cleaned in the same way."
        )
    if model.get("variable") and str(now["variable"]).casefold() != model["variable"].casefold():
        warn(f"The model was fitted to the variable {model['variable']!r}, which is not read here.")


def _cleaning(recipe: Recipe) -> str:
    columns, strategy = (recipe[name] for name in _CONFOUNDS)
    parts = [f"the strategy {strategy!r}"] if strategy else []
    return " and ".join(parts + [listed(columns, 100)] * bool(columns)) or "nothing"


def _atlas_digest(options: ReadingOptions) -> str | None:
    """Of its voxels, however the file is compressed."""
    if options.atlas is None:
        return None
    from slacc.study.images import read_atlas  # nilearn is slow to import

    with holding_warnings():  # they were given when the images were read
        atlas = read_atlas(options.atlas)
    place = atlas.affine.astype(float).round(3) + 0.0
    return hashlib.sha256(atlas.labels.tobytes() + place.tobytes()).hexdigest()[:16]
