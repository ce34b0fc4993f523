import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from slacc.exceptions import InputError
from slacc.model.design import Design, formula_of
from slacc.model.formula import parse


@pytest.fixture
def table(rng):
    columns = {"sex": rng.choice(["F", "M"], 90), "dx": rng.choice(["a", "b", "c"], 90)}
    return pd.DataFrame({"age": rng.uniform(6, 60, 90), "code": rng.integers(1, 4, 90), **columns})


def projector(columns):
    return columns @ np.linalg.pinv(columns)


@pytest.mark.parametrize(
    "formula",
    [
        "age + I(age**2) + sex + dx + age:sex + age:dx",
        "sex * dx",
        "sex:dx",
        "age:dx",
        "(age + sex + dx)**2",
        "C(code) + log(age)",
        "poly(age, 3) * sex",
        "bs(age, df=6) + dx",
        "bs(age, df=4, degree=2):sex + sex",
        "scale(age) + center(age):sex",
    ],
)
def test_the_columns_span_what_formulaics_own_do(table, formula):
    ours = np.column_stack([np.ones(90), Design.learn(formula, table).matrix(table)])
    theirs = formulaic.model_matrix(formula, table, context={}).to_numpy(float)
    assert ours.shape == theirs.shape
    assert_allclose(projector(ours), projector(theirs), atol=1e-8)


def test_a_natural_spline_spans_the_textbook_basis_inside_and_outside_the_range(table):
    (knots,) = np.array(Design.learn("ns(age, df=3)", table).states["ns(age, df=3)"])
    # They are rounded, so that they reveal no participant's age.
    assert_allclose(knots, np.quantile(table["age"], [0, 1 / 3, 2 / 3, 1]), atol=1)
    x = np.linspace(-20, 90, 50)
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    textbook = np.column_stack([np.ones(50), x, d[:, :-1] - d[:, -1:]])
    ours = Design.learn("ns(age, df=3)", table).matrix(pd.DataFrame({"age": x}))
    assert_allclose(projector(np.column_stack([np.ones(50), ours])), projector(textbook), atol=1e-8)


def test_state_comes_from_the_training_subjects(table):
    design = Design.learn("bs(age, df=5) + scale(log(age)) + poly(code, 2) + dx", table)
    assert_allclose(design.matrix(table.iloc[[4]]), design.matrix(table).iloc[[4]])


def test_r_spellings_and_awkward_names(table):
    renamed = table.rename(columns={"age": "age (years)", "sex": "class", "dx": "dx.group"})
    ours = Design.learn("~ I(`age (years)`^2 + 1) + class + dx.group + factor(code)", renamed)
    plain = Design.learn("I(age**2 + 1) + sex + dx + C(code)", table)
    assert_allclose(ours.matrix(renamed), plain.matrix(table))
    assert Design.learn(None, renamed).matrix(renamed).shape == (90, 5)


@pytest.mark.parametrize("formula", ["", "1"])
def test_no_covariates(table, formula):
    assert Design.learn(formula, table).matrix(table).shape == (90, 0)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{}', 'w'))",
        "I(__import__('pathlib').Path('{}').touch())",
        "I(age.to_csv('{}'))",
        "{{age.to_csv('{}')}}",
        "log([age.to_csv('{}') for _ in age])",
        "bs(age, df=open('{}', 'w'))",
    ],
)
def test_python_is_never_run(table, tmp_path, formula):
    with pytest.raises(ValueError, match=r"may not call|cannot be read"):
        Design.learn(formula.format(tmp_path / "made"), table)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + age^2", r"write I\(age\*\*2\)"),
        ("y ~ age", "covariates only"),
        ("age +* sex", "cannot be read"),
        ("weight", "'weight' is needed"),
        ("I(age.real)", "not allowed"),
        ("log(age - 30)", "not finite for the subject in row"),
        ("log(sex)", "is not a number"),
        ("bs(age, knots=3)", r"as in bs\(x, df=4, degree=3\)"),
        ("bs(code, df=9)", "too few distinct values"),
    ],
)
def test_mistakes_are_explained(table, formula, message):
    with pytest.raises(ValueError, match=message):
        Design.learn(formula, table)


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(f"x{i}" for i in range(20)),
        "(" + "+".join(f"x{i}" for i in range(40)) + ")**4",
        "((a + b + c + d + e + f + g + h)^4)^4",
        ":".join(f"(a{i} + b{i})" for i in range(30)),
    ],
)
def test_a_formula_with_too_many_terms_is_refused_before_it_is_expanded(formula, monkeypatch):
    monkeypatch.setattr(formulaic, "Formula", None)
    with pytest.raises(InputError, match="too many terms; the limit is 500"):
        parse(formula)


def test_large_formulas_within_the_limit_are_expanded():
    names = [f"x{i}" for i in range(300)]
    assert len(parse("+".join(names))) == 300
    assert len(parse("*".join(names[:8]))) == 2**8 - 1
    assert len(parse(f"({'+'.join(names[:30])})**2")) == 30 + 30 * 29 // 2
    with pytest.raises(InputError, match="too many terms; the limit is 500"):
        parse("*".join(names[:9]))


@pytest.mark.parametrize(
    "formula",
    ["age + (sex]", "age)", "[age)", "log(age", "(age + sex)**(99)", "I(age" + "+1" * 990 + ")"],
    ids=lambda formula: formula[:20],
)
def test_a_malformed_formula_is_an_input_error(table, formula):
    with pytest.raises(InputError, match=r"brackets|power|too many steps|cannot be read"):
        Design.learn(formula, table)


def test_written_terms_are_read_back_as_they_were():
    terms = parse("{x + y} + {x * y}:sex + I(x**2) + C(`a b`) + bs(x, df=4) + `c d`")
    assert parse(formula_of(terms)) == terms
    assert formula_of(parse("{log(x) + log(y)} + C(g)")) == "{log(x) + log(y)} + C(g)"
