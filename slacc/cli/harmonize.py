"""What `harmonize` does: read once, fit, and write everything."""

from pathlib import Path

from slacc.cli.actions import checked_study, described, protect_folder
from slacc.cli.console import Console, say
from slacc.cli.options import OutputOptions
from slacc.cli.reading import files_read, roster_for_fit
from slacc.connectivity.conventions import LOG_OFFSET, SPECTRAL
from slacc.errors import warn
from slacc.evaluation.glance import Glance
from slacc.evaluation.sample import Sample
from slacc.harmonizing.fitting import fit_study
from slacc.harmonizing.harmonizer import Harmonizer
from slacc.harmonizing.options import FitOptions
from slacc.harmonizing.output import LISTING, file_names, labels_of, writing
from slacc.study.options import ReadingOptions
from slacc.warning_log import WARNINGS

MODEL = "model.npz"
_OTHER_FILES = (MODEL, WARNINGS)


def harmonize(
    table: Path,
    out: Path,
    fitting: FitOptions,
    output: OutputOptions,
    reading: ReadingOptions,
    run: Console,
) -> None:
    roster = roster_for_fit(table, reading, fitting.formula)
    names = [*file_names(roster, output.format, _OTHER_FILES), *_OTHER_FILES]
    protect_folder(out, names, output, files_read(table, reading, roster))
    study = checked_study(table, roster, fitting, reading, run)
    if len(set(study.roster.included.sites)) == 1:
        warn("The study has one site, so there is no site effect to remove.")
    model = fit_study(study, fitting, reading, SPECTRAL, say)
    run.stop_if_strict()

    representation = str(model.representation_)
    harmonizer = Harmonizer.of(model, representation, LOG_OFFSET, output.valid_correlation)
    sample = Sample(study.packed, **labels_of(study.roster.included))
    glance = Glance.of(sample, representation)
    with writing(harmonizer, study, out, output.format, run.warnings, _OTHER_FILES) as folder:
        folder.write_matrices(glance.add)
        model.save(folder.path / MODEL)
    say(f"Wrote {out / MODEL} ({representation}): {described(model, study)}")
    say(f"Wrote {len(study.packed)} harmonized matrices, listed in {out / LISTING}.")
    print("The site effect, as the median over edges:")
    print(glance.table().to_string(float_format="{:.2f}".format, na_rep="n/a"))
    print(
        "These are the training subjects, so the harmonized figures flatter the method. "
        "--report judges held-out subjects."
    )
