"""Call the rule's step with its named inputs, outputs and params."""

import sys
from pathlib import Path
from typing import Any

job: Any = globals()["snakemake"]
# A conda environment holds the dependencies; in a checkout, the package lies two folders up.
sys.path.append(str(Path(job.scriptdir).parents[1]))

from slacc.pipeline.job import run_step  # noqa: E402


def paths(files: Any) -> dict[str, Any]:
    return {
        name: Path(value) if isinstance(value, str) else [Path(each) for each in value]
        for name, value in files.items()
    }


params = dict(job.params.items())
run_step(params.pop("step"), paths(job.input), paths(job.output), params, Path(job.log[0]))
