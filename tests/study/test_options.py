"""One declaration of the reading options serves Python, the commands and the config."""

from dataclasses import fields

import pytest
import typer
from support import checked_config

from slacc.cli.arguments import app
from slacc.options import ReadingOptions

each_option = pytest.mark.parametrize("option", fields(ReadingOptions), ids=lambda each: each.name)


@each_option
def test_every_command_has_the_option(option):
    commands = typer.main.get_command(app).commands
    for name in ["fit"] if option.name == "drop_regions" else ["fit", "apply", "add-sites"]:
        (flag,) = (each for each in commands[name].params if each.name == option.name)
        assert flag.help == option.metadata["help"]


@each_option
def test_the_config_has_the_option_and_its_default(option):
    config = checked_config({})
    value = (config.values | config[option.metadata["section"]])[option.name]
    assert getattr(ReadingOptions.of(**{option.name: value}), option.name) == option.default


def test_values_are_taken_as_people_write_them():
    options = ReadingOptions.of(input="auto", drop_region=5, confound="csf", atlas="a.nii")
    assert (options.drop_regions, options.confound_columns) == (("5",), ("csf",))
    assert (options.input, options.stated_kind) == (None, "image")


def test_a_mistake_is_explained():
    with pytest.raises(TypeError, match="Did you mean 'path_pattern'"):
        ReadingOptions.of(pathpattern="x")
    with pytest.raises(ValueError, match=r"input must be one of .*got 'z'"):
        ReadingOptions.of(input="z")
