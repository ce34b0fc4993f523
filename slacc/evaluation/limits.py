"""In a very large study, the evaluation takes a part of each site. Sizes count scans x edges."""

JUDGED = 80_000_000  # of the held-out scans: 1,000 at 400 regions
COMPARED = 120_000_000  # of the training scans that the comparators see: 1,500 at 400 regions
