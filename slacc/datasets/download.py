"""Fetch files from a URL or a folder. A file enters the cache only after it passes its check."""

import gzip
import shutil
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

import requests

from slacc import limits
from slacc._files import atomic
from slacc._utils import progress_bar
from slacc.exceptions import InputError

_Check = Callable[[Path], None]  # raises InputError for a file that is not what it should be

_FIRST_WAIT = 0.5  # seconds, doubled at each retry
_WORTH_RETRYING = (408, 429)  # and every 5xx
_FAILURES_IN_A_ROW = 16  # then the server is taken to be down


class UnavailableError(InputError):
    """A file could not be fetched. The error is `final` if another attempt would not help."""

    def __init__(self, problem: str, final: bool = False) -> None:
        super().__init__(problem)
        self.final = final


@dataclass(frozen=True)
class Source:
    """A URL or a folder to fetch files from, with the cache and the settings for downloads."""

    location: str  # a URL, or a folder whose files are read in place
    cache: Path
    connections: int = 8
    retries: int = 4
    timeout: float = 30  # seconds without a byte

    @property
    def folder(self) -> Path | None:
        """The source's folder, or None if it is on a web server."""
        parts = urlsplit(self.location)
        if parts.scheme in ("http", "https"):
            return None
        path = url2pathname(parts.path) if parts.scheme == "file" else self.location
        return Path(path).expanduser().absolute()

    def address(self, name: str) -> str:
        """Return the URL or the path of the source's file `name`."""
        if self.folder is not None:
            return str(self.folder / name)
        return f"{self.location.rstrip('/')}/{quote(name)}"

    def fetch(self, name: str, check: _Check, patience: float = float("inf")) -> Path:
        """Return the local path of the source's file `name`, after downloading it if necessary.

        `check` raises an InputError for a damaged file. No retry starts after `patience` seconds.
        """
        path = ((self.folder or self.cache) / name).absolute()
        if (problem := _problem_with(path, check)) is not None:
            if self.folder is not None:
                raise UnavailableError(f"{path}: {problem}", final=True)
            path.unlink(missing_ok=True)
            self._retrying(name, path, check, patience)
        return path

    def _retrying(self, name: str, path: Path, check: _Check, patience: float) -> None:
        """Download a file, and wait twice as long after each failed attempt."""
        deadline = time.monotonic() + patience
        for attempt in range(self.retries + 1):
            try:
                _download(self.address(name), path, check, min(self.timeout, patience))
                return
            except UnavailableError as error:
                wait = _FIRST_WAIT * 2**attempt
                if error.final or attempt == self.retries or time.monotonic() + wait > deadline:
                    raise
                time.sleep(wait)

    def fetch_all(self, names: Sequence[str], check: _Check) -> list[Path | UnavailableError]:
        """Fetch files in parallel, and return for each its path or the error that it gave."""
        results: dict[str, Path | UnavailableError] = {}
        failures = 0
        pool = ThreadPoolExecutor(self.connections if self.folder is None else 1)
        try:
            with progress_bar("Fetching files", len(names), show=True) as advance:
                futures = {pool.submit(self.fetch, name, check): name for name in names}
                for future in as_completed(futures):
                    try:
                        results[futures[future]] = future.result()
                        failures = 0
                    except UnavailableError as error:
                        results[futures[future]] = error
                        failures += not error.final
                        if failures == _FAILURES_IN_A_ROW:
                            problem = f"{failures} downloads in a row failed. The last was {error}"
                            raise UnavailableError(problem) from None
                    advance()
        finally:
            pool.shutdown(cancel_futures=True)
        return [results[name] for name in names]


def _problem_with(path: Path, check: _Check) -> str | None:
    """Return what is wrong with a file, or None."""
    try:
        check(path)
    except InputError as error:
        return str(error)
    return None


def _download(url: str, path: Path, check: _Check, timeout: float) -> None:
    """Download a file, and give it its final name only if it passes the check."""
    try:
        with requests.get(url, stream=True, timeout=timeout) as response:
            status = response.status_code
            if status != 200:
                final = status < 500 and status not in _WORTH_RETRYING
                raise UnavailableError(f"{url}: HTTP {status} {response.reason}", final)
            with atomic(path) as partial:
                with partial.open("wb") as file:
                    for chunk in response.iter_content(2**16):
                        file.write(chunk)
                        limits.check(file.tell(), limits.IMAGE_BYTES, "bytes or more", url)
                if path.suffix == ".gz" and "gzip" in response.headers.get("Content-Encoding", ""):
                    _zip_again(partial)
                if (problem := _problem_with(partial, check)) is not None:
                    raise UnavailableError(f"{url}: {problem}")
    except requests.RequestException as error:
        raise UnavailableError(f"{url}: {_cause(error)}") from None


def _zip_again(path: Path) -> None:
    """Compress a .gz file again if the server's headers caused it to be decompressed."""
    with path.open("rb") as plain:
        if plain.read(2) == b"\x1f\x8b":
            return
        plain.seek(0)
        with (
            atomic(path) as partial,
            partial.open("wb") as file,
            gzip.GzipFile("", "wb", 1, file, mtime=0) as zipped,
        ):
            shutil.copyfileobj(plain, zipped)


def _cause(error: BaseException) -> str:
    """Return the innermost cause of an error, which is the most readable one."""
    while (inner := error.__cause__ or error.__context__) is not None:
        error = inner
    return str(error) or type(error).__name__
