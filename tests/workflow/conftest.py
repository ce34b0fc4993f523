import pytest
from support import small_config, snakemake, write_study


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole run on a study with awkward labels. Returns its folder and its config."""
    folder = tmp_path_factory.mktemp("run") / "a folder"
    write_study(
        folder / "data", n=42, sites=["<b>x</b>", "NA", "$1$"], ids=["../x", "a b;c", "=1+1", "{y}"]
    )
    rows = "".join(f"R{i},<i>{i}</i>,$net^{i // 4}_$,{10 * i - 35},{5 * i},0\n" for i in range(8))
    (folder / "regions {v2}.csv").write_text(f"region,name,network,x,y,z\n{rows}")
    config = small_config(folder / "data/subjects.tsv", regions="regions {v2}.csv")
    config["consensus"] = {"resamples": 3}
    snakemake(folder, config)
    return folder, config
