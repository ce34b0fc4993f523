"""The words of the methods section."""

from types import SimpleNamespace

import pytest
from jinja2 import Environment, PackageLoader

from slacc.model.formula import parse
from slacc.report.methods import Methods

METHODS = Methods(SimpleNamespace())


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("age + I(age^2) + C(dx)", "age, age squared and dx"),
        ("log(mean_fd) + `IQ (full)`", "the logarithm of mean fd and IQ (full)"),
        (
            "bs(age, df=5):sex",
            "the interaction of a B-spline of age with 5 degrees of freedom and sex",
        ),
        ("poly(age, 3)", "a polynomial of age with 3 terms"),
        ("I(weight / height**2)", "a function of weight and height"),
    ],
)
def test_a_formula_becomes_words(formula, words):
    assert METHODS.terms(parse(formula)) == words


def test_a_condition_becomes_words():
    assert METHODS.condition("site!=A,B") == "site was not A or B"
    assert METHODS.condition("age>=18") == "age was at least 18"


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        ({"confound_strategy": "none"}, "No confounds were regressed out."),
        ({"confound_columns": ["*"]}, "All columns of each scan's table"),
        ({"confound_columns": ["csf", "trans_x"]}, "named csf and trans x were regressed out."),
        ({"confound_strategy": "scrubbing+gsr"}, "the global signal and the signals of white"),
        ({"confound_strategy": "scrubbing"}, "volumes with sudden movement were censored"),
        ({"high_pass": 0.01, "low_pass": 0.1}, "above 0.01 Hz and below 0.1 Hz"),
        ({"high_pass": None, "low_pass": 0.1}, "frequencies below 0.1 Hz"),
    ],
)
def test_the_cleaning_of_images_is_described(reading, words):
    environment = Environment(loader=PackageLoader("slacc.report"))
    environment.filters["number"] = format
    macros = environment.get_template("methods_study.html").module
    assert words in " ".join(macros.cleaning(METHODS, reading).split())
