"""The entities of BIDS, and the writer of a derivative data set.

BIDS has only a draft for connectivity, BEP017. The sidecars have the fields that its schema
requires. The names and the tables follow XCP-D, and `delimited` reads them.
"""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import orjson

from slacc import __version__
from slacc._files import write_bytes
from slacc.formats.tables import escape, write_tsv
from slacc.formats.writers import LabelledWriter

# The entities of BIDS and its derivatives, in the order in which file names have them.
ENTITIES = (
    *("tpl", "session", "cohort", "sample", "task", "tracksys", "acq", "nuc", "voi", "ce", "trc"),
    *("stain", "rec", "dir", "run", "mod", "echo", "flip", "inv", "mt", "part", "proc", "hemi"),
    *("space", "split", "recording", "chunk", "feature", "atlas", "seg", "scale", "res", "den"),
    *("label", "model", "meas", "stat", "desc"),
)
PREFIXES = {"subject": "sub-"} | {key: f"{key}-" for key in ENTITIES} | {"session": "ses-"}
INDICES = ("run", "echo", "flip", "inv", "split", "chunk")  # numbers, so that 01 is 1
# What a column or a placeholder stands for, by its name in lower case.
ENTITY_OF = {key: key for key in PREFIXES} | {"sub": "subject", "participant_id": "subject"}
ENTITY_OF |= {"ses": "session", "session_id": "session", "run_id": "run"}
ENTITY_OF |= {"acquisition": "acq", "direction": "dir", "reconstruction": "rec"}
ENTITY_OF |= {"ceagent": "ce", "tracer": "trc", "inversion": "inv", "hemisphere": "hemi"}
ENTITY_OF |= {"segmentation": "seg", "resolution": "res"}

_VERSION = "1.10.1"  # the first in which a label may have a plus
_DESCRIPTION = "dataset_description.json"
_PARTICIPANTS = "participants.tsv"
_COLUMNS = "participants.json"
_IGNORE = ".bidsignore"
# The validator knows neither the draft nor slacc's own files.
_IGNORED = "*_relmat.*\n/*.tsv\n!/participants.tsv\n/*.npz\n/*.html\n/*.txt\n/manifest.json\n"
_DATATYPES = ("func", "dwi", "anat", "eeg", "meg", "ieeg", "nirs", "perf", "pet")
_LONGEST_LABEL = 40
_MEASURES = {
    "correlation": "Pearson correlation",
    "fisher-z": "Fisher z of Pearson correlation",
    "partial-correlation": "Partial correlation",
    "covariance": "Covariance or precision",
    "counts": "Streamline count",
    "sparse": "Edge weight, with zero for no edge",
    "symmetric": "Edge weight",
}

_Labels = dict[str, str]  # by entity


def bare(key: str, label: str) -> str:
    """Remove the prefix of the entity `key`, such as "sub-", from a label."""
    return label.removeprefix(PREFIXES[key])


class BidsWriter(LabelledWriter):
    """A derivative data set, with a `relmat` table and a sidecar for each scan."""

    corner = b"Node"
    missing = b"n/a"

    @cached_property
    def paths(self) -> list[str]:
        """Name each file by its scan's entities, in the folder of its subject and session."""
        usual = "dwi" if self.kind == "counts" else "func"
        paths = []
        for labels, source in zip(self._labels, self.sources, strict=True):
            parts = {key: PREFIXES.get(key, f"{key}-") + label for key, label in labels.items()}
            folders = [parts[key] for key in ("subject", "session") if key in parts]
            datatype = name if (name := Path(source).parent.name) in _DATATYPES else usual
            keys = [key for key in PREFIXES if key in parts and key != "desc"]
            stem = "_".join(parts[key] for key in (*keys, *sorted(parts.keys() - PREFIXES), "desc"))
            paths.append("/".join([*folders, datatype, f"{stem}_relmat.tsv"]))
        return paths

    def other_files(self) -> list[str]:
        return [_DESCRIPTION, _PARTICIPANTS, _COLUMNS, _IGNORE, *map(_sidecar, self.paths)]

    def write_other_files(self, folder: Path, destination: Path) -> None:
        """Write the data set's description, each scan's sidecar and the participants table."""
        links, uris = _source_uris(self.sources, destination)
        description = {
            "Name": "Connectivity matrices harmonized by slacc",
            "BIDSVersion": _VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "slacc", "Version": __version__, "Settings": self.settings}],
            "SourceDatasets": [{"URL": link} for link in links.values()],
            "DatasetLinks": links,
        }
        _write_json(description, folder / _DESCRIPTION)
        fields = {
            "Description": f"Harmonized between sites. {_DESCRIPTION} has the settings.",
            "RelationshipMeasure": _MEASURES.get(self.kind, self.kind),
            "Directed": False,
            "Weighted": True,
            "ValidDiagonal": self.kind == "covariance",
            "Software": f"pkg:generic/slacc-connectome@{__version__}",
        }
        if self.kind == "counts":  # Other kinds may or may not have negative values.
            fields["NonNegative"] = True
        for path, uri, site in zip(self.paths, uris, self.scans["site"], strict=True):
            _write_json(fields | {"Sources": [uri], "Site": site}, folder / _sidecar(path))
        write_bytes(_IGNORED.encode(), folder / _IGNORE)
        self._write_participants(folder / _PARTICIPANTS)

    def _write_participants(self, path: Path) -> None:
        """List each participant's label, with the columns that are the same in all their scans."""
        entities = self.ids.columns[1:]
        scans = self.scans.drop(columns=entities).reset_index(drop=True)
        scans = scans.rename(columns={"participant_id": "participant_id_covariate"})
        steady = scans.groupby("subject").nunique(dropna=False).max() == 1
        scans = scans.drop(columns=steady.index[~steady])
        scans.insert(0, "participant_id", [f"sub-{each['subject']}" for each in self._labels])
        scans = scans.drop_duplicates("participant_id").astype(object)
        write_tsv(scans.where(scans.notna(), "n/a"), path)
        # Without a description, a column such as `sex` or `age` must be coded as BIDS suggests.
        about = {"Description": "A column of the subjects table, coded as it is there."}
        _write_json(dict.fromkeys(map(escape, scans.columns[1:]), about), path.with_name(_COLUMNS))

    @cached_property
    def _labels(self) -> list[_Labels]:
        """Each scan's valid labels, from the table and from the name of its file."""
        shared = Counter(self.sources)
        scans = []
        for row, source in zip(self.ids.to_dict("records"), self.sources, strict=True):
            labels = _labels_in(Path(source).name) if shared[source] == 1 else {}
            for key, label in row.items():
                # The ids 01 and sub-01 are two participants, but the sessions 1 and ses-1 are one.
                label = label if key == "subject" else bare(key, label)
                # A spreadsheet drops the zeros of a run, which the file's name still has.
                if label and not (key in INDICES and label == labels.get(key, "").lstrip("0")):
                    labels[key] = label
            scans.append(labels)
        keys = {key for labels in scans for key in labels}
        valid = {k: _valid_labels(k, (labels[k] for labels in scans if k in labels)) for k in keys}
        scans = [{key: valid[key][label] for key, label in labels.items()} for labels in scans]
        # The input's own `desc` stays only where nothing else tells scans apart.
        names = [frozenset((labels | {"desc": ""}).items()) for labels in scans]
        counts = Counter(names)
        for labels, name in zip(scans, names, strict=True):
            own = labels.pop("desc", "") if counts[name] > 1 else ""
            labels["desc"] = "slacc" + own[:1].upper() + own[1:]
        return scans


def _sidecar(path: str) -> str:
    """Name the JSON file that describes a table."""
    return path.removesuffix(".tsv") + ".json"


def _labels_in(name: str) -> _Labels:
    """Read the entities in the name of a BIDS file. Any other name has none."""
    if not name.startswith("sub-"):
        return {}
    pairs = re.findall(r"(?<![^_])([a-z]+)-([^_.]+)", name)
    keys = {prefix.removesuffix("-"): key for key, prefix in PREFIXES.items()}
    labels = {keys.get(key, key): label for key, label in pairs}
    if "stat" in labels and re.search(r"_timeseries\.|\.ptseries\.", name):
        labels["stat"] = "pearsoncorrelation"  # The series' own statistic is the regions' mean.
    return labels


def _valid_labels(key: str, labels: Iterable[str]) -> dict[str, str]:
    """Give each distinct label of an entity one that BIDS allows, and that no other has."""
    plain = {label: label.removeprefix(PREFIXES.get(key, "")) for label in sorted(set(labels))}
    if key in INDICES:
        numbers = {old: new for old, new in plain.items() if re.fullmatch("[0-9]{1,9}", new)}
        words = [old for old in plain if old not in numbers]
        first = max(map(int, numbers.values()), default=0) + 1
        return numbers | {old: str(number) for number, old in enumerate(words, first)}
    cleaned = {
        old: re.sub("[^0-9a-zA-Z+]", "", unicodedata.normalize("NFKD", new))[:_LONGEST_LABEL]
        for old, new in plain.items()
    }
    # Some file systems ignore letter case. A label that was valid has the first claim to itself.
    claims = Counter(new.casefold() for new in cleaned.values())
    first_claims = Counter(new.casefold() for old, new in cleaned.items() if new == plain[old])
    valid = {}
    for old, new in cleaned.items():
        rivals = first_claims if new == plain[old] else claims
        digest = hashlib.sha256(old.encode(errors="replace")).hexdigest()[:8]
        valid[old] = new if new and rivals[new.casefold()] == 1 else new + digest
    return valid


def _source_uris(sources: list[str], destination: Path) -> tuple[dict[str, str], list[str]]:
    """Return a link to each data set that was read, by its name, and each scan's BIDS URI."""
    files = [Path(os.path.abspath(source)) for source in sources]  # noqa: PTH100 (it drops "..")
    folders = {parent for file in files for parent in file.parents}
    data_sets = {each for each in folders if os.path.isfile(each / _DESCRIPTION)}  # noqa: PTH113
    found = [next(filter(data_sets.__contains__, file.parents), None) for file in files]
    loose = [file.parent for file, root in zip(files, found, strict=True) if root is None]
    common = Path(os.path.commonpath(loose or [Path()]))
    roots = [root or common for root in found]
    names = {root: f"source{i}" for i, root in enumerate(sorted(set(roots)), 1)}
    uris = [
        f"bids:{names[root]}:{quote(os.fsencode(file.relative_to(root).as_posix()), safe='/+')}"
        for file, root in zip(files, roots, strict=True)
    ]
    return {name: _link(root, destination) for root, name in names.items()}, uris


def _link(source: Path, destination: Path) -> str:
    """Give the way from the output to a source, without telling where either lies on the disk."""
    source = source.resolve()
    destination = destination.resolve()
    # A way that leads through the root of the disk would spell out the absolute path.
    related = source.parts[:2] == destination.parts[:2]
    way = Path(os.path.relpath(source, destination)).as_posix() if related else source.name
    return quote(os.fsencode(way))


def _write_json(value: Any, path: Path) -> None:
    """Write strict JSON, whatever types the settings have."""
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    write_bytes(orjson.dumps(value, default=str, option=options | orjson.OPT_NON_STR_KEYS), path)
