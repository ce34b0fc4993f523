"""The one table of what a check can find, from which docs/warnings.md is written.

A stop means that the result would be wrong, and that only the user can know how to mend it. A note
accompanies a result that is right. Findings are shown in the order of the table.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cause:
    """One kind of finding."""

    found: str  # what the check saw, in a sentence that names nothing
    response: str  # the remedy of a stop, or what slacc did about a note
    names: str = ""  # what `--allow CAUSE=NAME` takes, if anything
    shareable: bool = False  # whether its messages are free of ids, paths and single values


STOPS = {
    "kind": Cause(
        "The values do not look like the kind that they were read as, or like the other sites'.",
        "State their kind with `--input`.",
    ),
    "triangles": Cause(
        "The two triangles of a matrix differ too much to be averaged.",
        "Save one undirected measure in both.",
    ),
    "encoding": Cause(
        "A text file is neither Unicode nor Western European text, or mixes the two.",
        "Name its encoding with `--encoding`, or save it as UTF-8.",
    ),
    "variable": Cause(
        "A file holds several arrays or columns that could be the data.",
        "Choose one with `--variable`.",
    ),
    "orientation": Cause(
        "It is unclear which axis of a file holds the regions, the time points or the scans.",
        "Give `--orientation`, or save the ids in the file.",
    ),
    "edge-order": Cause(
        "The vectors seem to list their edges in another order than the stated one.",
        "Correct `--edge-order`.",
    ),
    "ids": Cause(
        "The ids in a file of all scans, or in the sessions files, do not match the table.",
        "Spell them as the table does.",
    ),
    "regions": Cause(
        "The names of the regions cannot be read, or differ between the files or from the model's.",
        "Give each region one name in all files.",
    ),
    "censoring": Cause(
        "It is unclear which value of a column marks the censored time points.",
        "Name the column `outlier` if 1 marks them, or `sample_mask` if 0 does.",
    ),
    "space": Cause(
        "An image does not lie in the space of the atlas, or of the other images.",
        "Use images and an atlas in one template.",
    ),
    "confounds": Cause(
        "It is unclear which confounds are to be regressed out of the images.",
        "Choose a `--confound-strategy`.",
    ),
    "processing": Cause(
        "New files have another atlas, cleaning or variable than the model's, or are harmonized.",
        "Process them in the same way, or fit a new model.",
    ),
    "region-order": Cause(
        "A site's mean matrix does not resemble those of the other sites.",
        "Put its regions in the same order, or give the files region names.",
        "SITE",
        shareable=True,
    ),
    "copies": Cause(
        "One scan is listed twice, as the same file or as nearly the same matrix.",
        "Keep one of the two.",
    ),
    "values": Cause(
        "A covariate holds a code for a missing value, or a value that is far from all others.",
        "Declare the code with `--na-values`, or correct the table.",
        "COLUMN",
    ),
    "spelling": Cause(
        "A category or a site has a second, rare spelling.",
        "Spell it in one way.",
        "COLUMN",
    ),
    "coding": Cause(
        "A covariate has two codings or units, between sites or between training and new scans.",
        "Recode it.",
        "COLUMN",
    ),
    "categories": Cause(
        "A diagnosis whose groups are numbered 1, 2, 3 would be taken for a quantity.",
        "Write it as `C(diagnosis)` in the formula.",
        "COLUMN",
        shareable=True,
    ),
    "identifier": Cause(
        "A column of ids, dates or remarks would be kept as an effect.",
        "Name the effects with `--formula`.",
        "COLUMN",
        shareable=True,
    ),
    "range": Cause(
        "New scans lie far outside a covariate's training range.",
        "Check its unit, or fit a model that includes such participants.",
        "COLUMN",
    ),
    "formula": Cause(
        "A command or the workflow has no formula, and a column other than age or sex differs "
        "clearly between sites.",
        "Keep it in `--formula` for a test, and leave it out for a prediction.",
        "COLUMN",
        shareable=True,
    ),
    "left-out": Cause(
        "A diagnosis differs between sites, or at a new site, and is not in the formula.",
        "Add it to the formula, or learn the sites from the controls with `--fit-on`.",
        "COLUMN",
        shareable=True,
    ),
    "confounded": Cause(
        "A covariate of the formula describes the scanner, and differs between sites.",
        "Leave it out, or make it part of the site's label.",
        "COLUMN",
        shareable=True,
    ),
    "sites": Cause(
        "No sites were given in Python, so nothing would be harmonized.",
        "Pass `sites=` by keyword.",
        shareable=True,
    ),
    "outcome": Cause(
        "The `y` of a scikit-learn pipeline is a column of the formula.",
        "Leave that column out of the formula.",
        "COLUMN",
        shareable=True,
    ),
    "few": Cause(
        "A site or a category has fewer than three participants. A model would reveal their "
        "matrices, and a test would rest on them alone.",
        "Merge it with another, or leave those participants out.",
        "NAME",
    ),
    "clusters": Cause(
        "Too few independent participants or families inform a term for its test to hold.",
        "Merge its small groups, or leave the term out.",
        "TERM",
        shareable=True,
    ),
    "harmonized": Cause(
        "The harmonization removed or shifted the effect of a term that is tested.",
        "Test that term in the raw matrices.",
        "TERM",
        shareable=True,
    ),
    "in-reference": Cause(
        "A scan that is compared with norms, or its participant, is among their controls.",
        "Leave it out, or fit norms without that participant.",
    ),
    "convergence": Cause(
        "The fit did not converge, and the published harmonization rests on its patterns alone.",
        "Raise `--max-iter`.",
        shareable=True,
    ),
    "old-model": Cause(
        "A model of an earlier release would give wrong values for these scans.",
        "Fit the model again.",
    ),
    "result": Cause(
        "Harmonizing made the sites differ more, or moved values out of their range.",
        "Check `--input` and the formula.",
    ),
}

NOTES = {
    "unusual-scan": Cause(
        "A scan is grossly unlike the others.", "It is harmonized, but nothing is learned from it."
    ),
    "unusual-tested": Cause(
        "A scan of a test is grossly unlike the others.",
        "It is tested with them, and the standard errors allow for its larger spread.",
    ),
    "short-scan": Cause(
        "A time series is less than half as long as is usual at its site.",
        "It stays in the study, and `quality.tsv` gives its length.",
    ),
    "poor-scan": Cause(
        "A scan that is compared with norms is of poor quality.", "It gets no p-value."
    ),
    "excluded": Cause(
        "Incomplete scans were left out, as you asked.", "They are listed with their reasons."
    ),
    "beyond": Cause(
        "A new scan lies somewhat outside a covariate's training range.",
        "The covariate's effect is extrapolated.",
    ),
    "imbalance": Cause(
        "A column differs between sites, and is not in the formula.",
        "The part of its effect that lies between sites is removed with theirs.",
        shareable=True,
    ),
    "unbalanced": Cause(
        "A category of the formula, such as a diagnosis, is unequally spread over the sites.",
        "Its effect is kept, and a later test of it needs site in its model.",
        shareable=True,
    ),
    "shifted": Cause(
        "A covariate of the formula is nearly fixed within sites, or a scanner may have biased it.",
        "Its effect is kept, as the formula asks.",
        shareable=True,
    ),
    "confounder": Cause(
        "A column that is not in the formula, such as head motion, differs with a tested term.",
        "The term is tested as the formula asks, without adjusting for that column.",
        shareable=True,
    ),
    "small-site": Cause(
        "A site has fewer than 8 participants.",
        "Its estimate is shrunk towards the other sites, so part of its effect remains.",
        shareable=True,
    ),
    "visits": Cause(
        "Within participants, a covariate changes whenever the site does.",
        "Its effect is estimated from the differences between participants.",
        shareable=True,
    ),
    "unconverged": Cause(
        "The search for patterns ended at `--max-iter`.",
        "The site effect is still removed from every edge, but the patterns are not final.",
        shareable=True,
    ),
    "one-site": Cause(
        "The study has one site.", "Only the effects of `--remove` are taken out.", shareable=True
    ),
    "untested": Cause(
        "A term cannot be tested in some or all of the values.",
        "It gets no p-value there.",
        shareable=True,
    ),
    "runs": Cause(
        "A time series joins runs that have different baselines.",
        "Each run's own mean is removed.",
    ),
    "reading": Cause(
        "A file has a peculiarity that can be read in only one sensible way.",
        "The message says how it was read.",
    ),
    "unavailable": Cause(
        "The names or positions of the regions could not be downloaded.",
        "The report shows the regions by their numbers.",
    ),
}

CAUSES = STOPS | NOTES
