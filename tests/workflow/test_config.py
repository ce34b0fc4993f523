import pytest
import yaml
from support import ROOT, SCHEMA, checked_config, small_config, snakemake, write_study

from slacc.pipeline.config import read_schema
from slacc.pipeline.planning import Plan


def test_every_setting_in_the_schema_has_a_default():
    def compare(schema, values):
        assert schema["additionalProperties"] is False
        assert set(schema["properties"]) == set(values)
        for key, part in schema["properties"].items():
            if part.get("type") == "object" and "properties" in part:
                compare(part, values[key])

    compare(read_schema(SCHEMA), checked_config({}).values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evaluation": {"split": 3}}, "Unknown setting evaluation.split. Did you mean splits?"),
        ({"model": {"tol": "small"}}, "model.tol: 'small' is not of type 'number'"),
        ({"associations": {"permutations": 5}}, "permutations must be 100 or more"),
        ({"selection": {"rule": "bic", "fixed": 3}}, "selection.fixed is set, but"),
        ({"variants": {"a": {"modle": {}}}}, "variant 'a': Unknown setting modle. Did you mean"),
        ({"variants": {"a": {"seed": 1}}}, "variant 'a': All variants share the setting seed"),
        ({"variants": {"main": {}}}, "Setting variants: 'main'"),
        ({"variants": {"../a": {}}}, "Setting variants: '../a'"),
        ({"study": {"input": "count"}}, "study.input: 'count' is not one of .*'auto'.*'counts'"),
        ({"images": {"confound_strategy": "all"}}, "'all' is not one of .*'compcor'"),
        ({"selection": {"fixed": {"count": 3}}}, "selection.fixed.count. Did you mean counts?"),
        ({"name": "../up"}, "Setting name"),
        ({"study": {"table": "t.tsv"}}, "Add `source: study`"),
        ({"source": "study"}, "study.table must name"),
        ({"selection": {"rule": "fixed", "fixed": {"fisher-z": 3}}}, "selection.fixed must give"),
        ({"selection": {"fixed": {"fisher-z": 3, "spectral": 4}}}, "give them one L"),
        ({"selection": {"rule": "stability", "halvings": 0}}, "halvings must be"),
    ],
)
def test_a_mistake_is_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        checked_config(changes)


def test_the_defaults_and_the_papers_config():
    assert {41, 73} <= set(checked_config({}).candidates("fisher-z"))
    paper = checked_config(yaml.safe_load((ROOT / "config/paper.yaml").read_text()))
    assert [paper.fixed(name) for name in paper.spaces] == [73, 41]
    assert [paper.model(name)["center"] for name in paper.spaces] == [True, False]


def test_a_fixed_number_needs_no_rule_and_has_no_grid_unless_one_is_given():
    alone = checked_config({"selection": {"fixed": 4}})
    assert (alone.fixed("fisher-z"), alone.candidates("fisher-z")) == (4, [4])
    assert alone.halvings("fisher-z") == 0
    asked = checked_config({"selection": {"fixed": 4, "candidates": [2, 8]}})
    assert (asked.fixed("fisher-z"), asked.candidates("fisher-z")) == (4, [2, 4, 8])


def test_nested_text_from_the_command_line_takes_the_settings_type():
    config = checked_config(
        {
            "evaluation": {"splits": "3", "shuffled": "False"},
            "model": {"tol": "1e-6", "tau": "null"},
            "selection": {"candidates": ["2", "3"], "fixed": {"fisher-z": "2", "matrix-log": "3"}},
            "output": {"reference_site": "12"},
            "where": "age>3",
        }
    )
    keys = ("evaluation.splits", "evaluation.shuffled", "model.tol", "model.tau", "where")
    assert [config[key] for key in keys] == [3, False, 1e-6, None, ["age>3"]]
    assert (config.candidates("matrix-log"), config["output.reference_site"]) == ([2, 3], "12")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"study": {"table": "subjects.tsv", "formula": "agee"}}, "'agee'"),
        ({"study": {"table": "subjects.tsv", "remove": "moton"}}, "'moton'"),
        ({"study": {"table": "subjects.tsv", "fit_on": "grup=a"}}, "'grup'"),
        ({"study": {"table": "absent.tsv"}}, "absent.tsv"),
        (
            {"study": {"table": "subjects.tsv", "input": "image"}, "images": {"atlas": "a.nii"}},
            "a.nii",
        ),
        ({"regions": "regoins.tsv"}, "regoins.tsv"),
        ({"where": ["site!=Z"]}, "site=Z"),
        ({"associations": {"formula": "sexx"}}, "associations.formula.*'sexx'"),
        ({"prediction": {"outcomes": ["iq"]}}, "prediction.outcomes.*'iq'"),
        ({"source": "demo", "where": ["agee<3"]}, "'agee'"),
        ({"source": "abide", "study": {}, "abide": {"formula": "Age"}}, "'Age'.*extra_covariates"),
    ],
)
def test_the_plan_finds_what_does_not_exist(tmp_path, monkeypatch, changes, words):
    write_study(tmp_path)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=words):
        Plan(checked_config(small_config("subjects.tsv") | changes)).check()


def test_a_dry_run_checks_each_variant(tmp_path):
    write_study(tmp_path)
    config = small_config("subjects.tsv", variants={"young": {"where": ["agee<30"]}})
    said = snakemake(tmp_path, config, "--dry-run", succeeds=False)
    assert "The variant 'young'" in said
    assert "'agee'" in said


def test_a_condition_on_the_demo_may_name_a_measure_of_quality():
    assert (
        Plan(checked_config({"source": "demo", "where": ["distance<2", "age>9"]})).check() is None
    )
