"""Readers and writers for the file formats, with one module for each format.

Start at `record.read_record`, which chooses the reader for a file. Every reader returns a
`Record`. The table of writers is here, because `slacc --help` lists its names and must not
import pandas.
"""

# Each value of --format, with its module in this package and its class.
WRITERS = {
    "tsv": "writers:LabelledWriter",
    "npy": "npy:ArrayWriter",
    "txt": "writers:BareWriter",
    "npz": "npy:ArchiveWriter",
    "mat": "matlab:MatlabWriter",
    "table": "edge_table:TableWriter",
    "bids": "bids:BidsWriter",
    "cifti": "cifti:CiftiWriter",
}
