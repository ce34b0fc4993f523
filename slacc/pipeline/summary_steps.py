"""Steps that gather the results of many jobs into tables, and the paper's simulation studies.

These jobs are short, so each step imports only the slow libraries that it needs.
"""

from pathlib import Path

import pandas as pd

from slacc._files import read_json, write_json
from slacc.formats.record import write_tsv
from slacc.pipeline.read_steps import read_batches


def summarize(
    results: list[Path],
    judged: list[Path],
    summary: Path,
    differences: Path,
    splits: Path,
    fits: Path,
    test_fraction: float,
) -> None:
    """Gather the metrics, the fits and the held-out participants of all splits."""
    from slacc.evaluation.metrics import paired_differences

    records = read_batches(results)
    tables = (pd.DataFrame(record["metrics"]) for record in [*records, *read_batches(judged)])
    metrics = pd.concat(tables, ignore_index=True)
    write_tsv(metrics, summary)
    write_tsv(paired_differences(metrics, test_fraction=test_fraction), differences)
    write_tsv(pd.DataFrame([record["fit"] for record in records]), fits)
    parts = {f"split_{record['fit']['split']}": record["held_out"] for record in records}
    table = pd.DataFrame(parts).map(lambda held_out: "held-out" if held_out else "training")
    write_tsv(table.rename_axis("subject").reset_index(), splits)


def summarize_planted(results: list[Path], table: Path) -> None:
    """Average the replicates of the planted effect, with standard errors."""
    replicates = pd.concat([pd.DataFrame(read_json(path)) for path in results])
    grouped = replicates.groupby(["balance", "subjects", "analysis", "method"], sort=False)
    measures = grouped[["recovered", "false_positive_rate"]]
    means = measures.mean().join(measures.sem(), rsuffix="_se")
    write_tsv(means.assign(replicates=grouped.size()).reset_index(), table)


def simulate_batch(
    result: Path, study: str, start: int, stop: int, sample_sizes: list[int], seed: int
) -> None:
    """Run the replicates from `start` up to `stop` of one simulation study."""
    from slacc.evaluation import paper

    write_json(paper.run_replicates(study, range(start, stop), sample_sizes, seed), result)


def summarize_simulation(batches: list[Path], table: Path, pdf: Path, study: str) -> None:
    """Write a simulation study's table and figure. A PNG is written beside the `pdf`."""
    from slacc.evaluation import paper
    from slacc.report.figures import FIGURES, figure_files

    summary = paper.summarize(study, [record for batch in batches for record in read_json(batch)])
    write_tsv(summary, table)
    draw, height = FIGURES[study]
    with figure_files(pdf, height) as figure:
        draw(figure, summary)
