"""Find a rule's step: the function of the same name. A job imports only that one's module."""

from collections.abc import Callable
from importlib import import_module

from slacc.exceptions import InputError

_STEPS_BY_MODULE = {
    "sources": ("generate_demo", "roster", "fetch_atlas", "fetch_image", "parcellate"),
    "cohort": ("read_shard", "cohort", "regions"),
    "preparing": ("check", "connectivity"),
    "selecting": ("fit_candidate", "validate_candidate", "select"),
    "fitting": ("fit_everyone", "write_shard", "harmonize_everyone"),
    "patterns": ("resample", "consensus"),
    "evaluating": ("evaluate_split", "judge_split", "paper_tests", "plant_effect"),
    "collecting": ("summarize", "summarize_planted"),
    "reporting": ("figures", "report"),
    "simulating": ("simulate_batch", "summarize_simulation"),
}
STEPS = {step: module for module, steps in _STEPS_BY_MODULE.items() for step in steps}


def step_of(rule: str) -> Callable[..., None]:
    """A workflow that loads this one as a module may have added a prefix or a suffix."""
    fitting = [step for step in STEPS if rule.endswith(step)]
    fitting = fitting or [step for step in STEPS if rule.startswith(step)]
    if not fitting:
        raise InputError(f"The rule {rule!r} is not named after any step in {__name__}.")
    name = max(fitting, key=len)
    step: Callable[..., None] = getattr(import_module(f"slacc.pipeline.{STEPS[name]}"), name)
    return step
