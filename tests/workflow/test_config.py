import pytest
import yaml
from support import ROOT, SCHEMA, checked_config, snakemake


def test_every_setting_in_the_schema_has_a_default():
    def compare(schema, values):
        assert schema["additionalProperties"] is False
        assert set(schema["properties"]) == set(values)
        for key, part in schema["properties"].items():
            if part.get("type") == "object" and "properties" in part:
                compare(part, values[key])

    compare(yaml.safe_load(SCHEMA.read_text()), checked_config({}).values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evaluation": {"split": 3}}, "Unknown setting evaluation.split. Did you mean splits?"),
        ({"model": {"tol": "1e-6"}}, "model.tol.*1.0e-6"),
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


def test_an_unknown_key_stops_the_workflow(tmp_path):
    assert "Unknown setting sed" in snakemake(tmp_path, {"sed": 1}, "--dry-run", succeeds=False)


def test_the_defaults_and_the_papers_config():
    assert {41, 73} <= set(checked_config({}).candidates("fisher-z"))
    paper = checked_config(yaml.safe_load((ROOT / "config/paper.yaml").read_text()))
    assert [paper.fixed(name) for name in paper.spaces] == [73, 41]
    assert [paper.model(name)["center"] for name in paper.spaces] == [True, False]
