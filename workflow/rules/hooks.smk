# What happens before and after the jobs of a run.

import os
import sys
import time

from slacc._files import write_text

STARTED = time.time()
FOLDERS = [Path("results", name) for name in PLANS]
# This file says that the results are all of one config, so that there is nothing to remove.
TIDIED = Path(".snakemake/slacc", MAIN.name)
STATE = digest([(plan.config.values, fingerprint(plan.files)) for plan in PLANS.values()])


def before_the_run():
    if TIDIED.exists() and TIDIED.read_text() != STATE:
        TIDIED.unlink()
    for folder in FOLDERS:
        results.forget_incomplete(folder)
    spare_unchanged_choices()
    follow("execute", after_a_success)
    follow("delete_output", after_deleting)


def spare_unchanged_choices():
    """Make `select` a checkpoint, after which Snakemake asks anew which jobs need to run.

    Until then it keeps all temporary files, which would be too many if they are ABIDE's images.
    """
    images = (path for plan in IMAGE_PLANS.values() for path in parcellated(plan))
    if any(FOLDERS[0].glob("work/*/choice.json")) and all(map(os.path.exists, images)):
        rules.select.rule.is_checkpoint = True


def follow(method, action):
    """Call `action` after one of Snakemake's own methods has succeeded.

    The handler `onsuccess` would miss a run with nothing to do, and a workflow that is a module.
    """
    original = getattr(workflow, method)

    def followed(**arguments):
        original(**arguments)
        action(**arguments)

    setattr(workflow, method, followed)


def after_a_success(**_):
    unfinished = workflow.dryrun or workflow.remote_execution_settings.immediate_submit
    used = {job.rule for job in workflow.dag.jobs}
    if unfinished or not {rules.list_scans.rule} & used:
        return
    if not (TIDIED.exists() or workflow.execution_settings.no_hooks):
        results.remove_outdated(workflow, FOLDERS[0], EVERYTHING)
        write_text(STATE, TIDIED)
    for folder in FOLDERS:
        results.gather_warnings(folder)
    if {rules.check.rule} & used:
        for folder, description in zip(FOLDERS, DESCRIPTIONS, strict=True):
            print(f"\n{folder}\n\n{Path(description).read_text('utf-8')}")
        print(largest_requests(results.jobs_for(workflow, RESULT_FILES).jobs))


def after_deleting(only_temp, dryrun):
    for folder in [] if only_temp else FOLDERS:
        results.remove_undeclared(workflow, folder, dryrun)


def at_the_start():
    results.record_source(MAIN, FOLDERS[0])
    # Each submitted job starts Snakemake anew, which fails if it cannot write to its cache.
    if workflow.non_local_exec:
        os.environ.setdefault("XDG_CACHE_HOME", str(Path(".snakemake/cache").absolute()))


def show_errors():
    """Repeat the jobs' own messages last, where Snakemake's output does not bury them."""
    logs = [*FOLDERS[0].rglob("*.log"), *Path(SCANS).glob("logs/*/*.log")]
    for message in results.errors_since(STARTED, logs):
        print(f"\n{message}\n", file=sys.stderr)
