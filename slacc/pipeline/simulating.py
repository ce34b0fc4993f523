"""Steps of the simulation studies."""

from pathlib import Path

from slacc._files import read_json, write_json
from slacc.evaluation import simulations
from slacc.formats.record import write_tsv


def simulate_batch(
    result: Path, study: str, start: int, stop: int, sample_sizes: list[int], seed: int
) -> None:
    write_json(simulations.run_replicates(study, range(start, stop), sample_sizes, seed), result)


def summarize_simulation(batches: list[Path], table: Path, pdf: Path, study: str) -> None:
    """A PNG is written beside the `pdf`."""
    from slacc.report.figures import (
        FIGURES,  # a batch need not import matplotlib
        figure_files,
    )

    summary = simulations.summarize(
        study, [record for batch in batches for record in read_json(batch)]
    )
    write_tsv(summary, table)
    draw, height = FIGURES[study]
    with figure_files(pdf, height) as figure:
        draw(figure, summary)
