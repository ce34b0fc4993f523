"""A loopback server that misbehaves on request, and a small study in ABIDE's layout."""

import gzip
import socket
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
from painting import LABELS, write_atlas, write_image
from support import make_series

FAULTS = ("dropped", "cut", "truncated", "empty", "html", "stall", 403, 404, 503)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.server.folder / self.path.lstrip("/")
        self.server.requests[path.name] += 1
        faults = self.server.faults.get(path.name, [])
        fault = faults.pop(0) if faults else None
        if self.server.barrier:
            self.server.barrier.wait(10)
        if fault == "dropped":
            return
        if isinstance(fault, int) or not path.is_file():
            self.send_error(fault or 404)
            return
        whole = path.read_bytes()
        half = whole[: whole.index(b"\n", len(whole) // 2) + 1] if fault in FAULTS else b""
        bodies = {"cut": half, "stall": half, "truncated": half[:-3], "empty": b""}
        body = (bodies | {"html": b"<html><body>Please sign in</body></html>\n"}).get(fault, whole)
        self.send_response(200)
        if fault == "zipped again":
            body = gzip.compress(body)
        if fault in ("called zipped", "zipped again"):
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(whole if fault in ("cut", "stall") else body)))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)
        if fault == "stall":
            self.server.closing.wait(5)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    """`server.faults` maps a file's name to what goes wrong with its next requests."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.folder, server.faults, server.requests = folder, {}, Counter()
    server.barrier, server.closing = None, threading.Event()
    server.url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.closing.set()
        server.shutdown()
        server.server_close()


@contextmanager
def refusing():
    """The URL of a port that is ours, and does not listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def write_abide(folder, n=24, images=False):
    """Subjects 0 to 3 are each to be excluded for another reason."""
    rng, outputs = np.random.default_rng(0), folder / "Outputs/cpac/filt_noglobal"
    for made in (outputs / "rois_ho", outputs / "func_preproc", folder / "Resources"):
        made.mkdir(parents=True)
    write_atlas(folder / "Resources/ho_roi_atlas.nii.gz")
    names = "".join(f"{label},Region {label}\n" for label in LABELS[::-1])
    (folder / "Resources/ho_labels.csv").write_text(f"# A comment,\n{names}")
    rows = []
    for i in range(n):
        site = "CMU" if i == 3 else ["UM_1", "NYU", "UM_2", "NYU"][i % 4]
        name, series = f"S_{i:03d}", make_series(rng, i % 2)
        series[:, 0] *= i != 2
        table = pd.DataFrame(series, columns=[f"#{label}" for label in LABELS]).assign(
            **{"#3455": 0}
        )
        table.to_csv(outputs / f"rois_ho/{name}_rois_ho.1D", sep="\t", index=False)
        if images:
            write_image(outputs / f"func_preproc/{name}_func_preproc.nii.gz", series)
        covariates = round(rng.uniform(8, 40), 2), 1 + i // 2 % 2, 1 + i // 4 % 2
        rows.append(
            (
                "no_filename" if i == 0 else name,
                50000 + i,
                site,
                *covariates,
                0.3 if i == 1 else 0.1,
            )
        )
    columns = ["FILE_ID", "SUB_ID", "SITE_ID", "AGE_AT_SCAN", "SEX", "DX_GROUP", "func_mean_fd"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "Phenotypic_V1_0b_preprocessed1.csv")
    return folder
