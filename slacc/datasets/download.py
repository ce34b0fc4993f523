"""Fetch files from a URL or a folder. A file enters the cache only after it passes its check."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

import requests
import urllib3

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

    @classmethod
    def of(cls, location: str, cache: str, **settings: Any) -> "Source":
        """Make a source with the config's section `download`."""
        return cls(location, Path(cache).expanduser(), **settings)

    @property
    def folder(self) -> Path | None:
        """The source's folder, or None if it is on a web server."""
        parts = urlsplit(self.location)
        if parts.scheme in ("http", "https"):
            return None
        path = url2pathname(parts.path) if parts.scheme == "file" else self.location
        return Path(path).expanduser().absolute()

    def path(self, name: str) -> Path:
        """Return where the source's file `name` lies once it has been fetched."""
        return ((self.folder or self.cache) / name).absolute()

    def fetch(self, name: str, check: _Check, patience: float = float("inf")) -> Path:
        """Return the local path of the source's file `name`, after downloading it if necessary.

        `check` raises an InputError for a damaged file. No retry starts after `patience` seconds.
        """
        path = self.path(name)
        try:
            check(path)
            return path
        except InputError as error:
            if self.folder is not None:
                raise UnavailableError(f"{path}: {error}", final=True) from None
        path.unlink(missing_ok=True)
        url = f"{self.location.rstrip('/')}/{quote(name)}"
        deadline = time.monotonic() + patience
        for attempt in range(self.retries + 1):
            try:
                _download(url, path, check, min(self.timeout, patience))
                break
            except UnavailableError as error:
                wait = _FIRST_WAIT * 2**attempt
                if error.final or attempt == self.retries or time.monotonic() + wait > deadline:
                    raise
                time.sleep(wait)
        return path

    def fetch_all(self, names: Sequence[str], check: _Check) -> list[Path | UnavailableError]:
        """Fetch files in parallel, and return for each its path or the error that it gave."""
        results: list[Path | UnavailableError] = []
        failures = 0
        pool = ThreadPoolExecutor(self.connections if self.folder is None else 1)
        try:
            with progress_bar("Fetching files", len(names), show=True) as advance:
                for future in [pool.submit(self.fetch, name, check) for name in names]:
                    try:
                        results.append(future.result())
                        failures = 0
                    except UnavailableError as error:
                        results.append(error)
                        failures += not error.final
                        if failures == _FAILURES_IN_A_ROW:
                            problem = f"{failures} downloads in a row failed. The last was {error}"
                            raise UnavailableError(problem) from None
                    advance()
        finally:
            pool.shutdown(cancel_futures=True)
        return results


def _download(url: str, path: Path, check: _Check, timeout: float) -> None:
    """Download a file, and give it its final name only if it passes the check."""
    plain = {"Accept-Encoding": "identity"}
    try:
        with requests.get(url, headers=plain, stream=True, timeout=timeout) as response:
            if (status := response.status_code) != 200:
                final = status < 500 and status not in _WORTH_RETRYING
                raise UnavailableError(f"HTTP {status} {response.reason}", final)
            with atomic(path) as partial:
                with partial.open("wb") as file:
                    # Some servers call a .gz file encoded, and it must stay compressed.
                    for chunk in response.raw.stream(2**16, decode_content=path.suffix != ".gz"):
                        file.write(chunk)
                        limits.check(file.tell(), limits.IMAGE_BYTES, "bytes or more", "The file")
                check(partial)
    except (InputError, requests.RequestException, urllib3.exceptions.HTTPError) as error:
        cause: BaseException = error
        while not isinstance(cause, InputError) and cause.__context__:
            cause = cause.__context__  # The innermost cause is the most readable one.
        raise UnavailableError(f"{url}: {cause}", getattr(error, "final", False)) from None
