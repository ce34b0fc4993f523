"""3dNetCorr's files, whole and as C-PAC cuts them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import REGIONS, make_series

from slacc.exceptions import InputError
from slacc.formats.record import Hints, read_record

SERIES = make_series(np.random.default_rng(0))
BLOCKS = {name: np.corrcoef(SERIES.T) / i for i, name in enumerate(["CC", "PC", "PCB"], 1)}
IDS = [str(i) for i in range(11, 19)]


def lines(blocks):
    yield from ["# 8  # Number of network ROIs", f"# {len(blocks)}  # Number of netcc matrices"]
    yield "# WITH_ROI_LABELS"
    yield from ("\t".join(f" {label:>10} " for label in row) for row in (REGIONS, IDS))
    for name in blocks:
        yield f"# {name}"
        yield from ("\t".join(f"{value:12.4f}" for value in row) for row in BLOCKS[name])


@pytest.mark.parametrize(("cut", "regions"), [((0, 0), REGIONS), ((2, 4), IDS), ((0, 6), None)])
def test_blocks_are_listed_and_chosen(tmp_path, cut, regions):
    kept = [line for i, line in enumerate(lines(BLOCKS)) if i not in range(*cut)]
    (path := tmp_path / "a.tsv").write_text("\n".join(kept))
    for name, values in BLOCKS.items():
        record = read_record(path, Hints(variable=name.lower()))
        assert record.columns == regions
        assert_allclose(record.values, values, atol=5e-5)
    with pytest.raises(InputError, match=r"'CC', 'PC', 'PCB'.*--variable"):
        read_record(path)


def test_one_block_needs_no_choice_and_must_be_whole(tmp_path):
    (path := tmp_path / "a.netcc").write_text("\n".join(lines(["CC"])))
    assert read_record(path).kind == "correlation"
    path.write_text(path.read_text().rpartition("\n")[0])
    with pytest.raises(InputError, match="cut short"):
        read_record(path)


@pytest.mark.parametrize("labels", [None, IDS])
def test_series_have_a_row_for_each_region(tmp_path, labels):
    rows = np.column_stack([np.array(labels, float), SERIES.T]) if labels else SERIES.T
    np.savetxt(tmp_path / "a.netts", rows, delimiter="\t")
    record = read_record(tmp_path / "a.netts")
    assert record.columns == labels
    assert_allclose(record.values, SERIES)
