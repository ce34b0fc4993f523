"""Call the rule's step with its named inputs, outputs and params as keyword arguments."""

import sys
from pathlib import Path
from typing import Any

job: Any = globals()["snakemake"]
# A conda environment holds the dependencies; in a checkout, the package lies two folders up.
sys.path.append(str(Path(job.scriptdir).parents[1]))

from slacc.pipeline.job import run_step  # noqa: E402

files = {
    name: Path(value) if isinstance(value, str) else [Path(each) for each in value]
    for name, value in [*job.input.items(), *job.output.items()]
}
settings = dict(job.params.items())
step = settings.pop("step")
settings |= {section: job.config[section] for section in settings.pop("untracked", [])}
arguments = {k: v for k, v in (files | settings).items() if not k.startswith("also_")}
run_step(step, arguments, Path(job.log[0]))
