"""Write files safely, and choose their names. A write leaves the whole result or nothing.

To replace many files of a folder, the new ones are first written whole into a hidden working
folder. A list of the changes then marks them as complete, and they are moved into place. If a kill
interrupts that, the next run finishes it from the list. Swapping two directories would be shorter,
but it moves the user's own files, strands a shell that stands in the folder, and is not offered by
the network file systems of clusters.

Ctrl-C, and the SIGTERM that a cluster sends at its time limit, become the exception `Stopped`, so
that working folders are removed.
"""

import hashlib
import json
import os
import re
import shutil
import signal
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import IO, Any

from slacc.exceptions import InputError

PathLike = str | os.PathLike[str]

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_WORKING_FOLDER = re.compile(r"\.slacc-[0-9a-f]{8}-[0-9a-f]{16}")
_LOCK = "lock"
_CHANGES = "changes.json"


class WriteError(OSError):
    """A file could not be written. The message names it."""


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Add the file's name to a system error, which does not have it when the disk is full."""
    try:
        yield
    except OSError as error:
        if type(error).__module__ != "builtins":  # an HTTP error, or one that has its name already
            raise
        reason = error.strerror or f"{error}. Is the disk full?"
        raise WriteError(f"{path} could not be written: {reason}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name which becomes `path` on success."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def link_or_copy(source: Path, destination: Path) -> None:
    """Give a file a second name, or copy it on a file system that has no hard links."""
    try:
        destination.hardlink_to(source)
    except OSError:
        shutil.copy2(source, destination)


def write_bytes(content: bytes, path: Path) -> None:
    """Write a file in a working folder, where a partial one does no harm."""
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8 text to a file, completely or not at all."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(value: Any, path: PathLike) -> None:
    """Write a value as JSON, completely or not at all."""
    write_text(json.dumps(value, indent=1) + "\n", path)


def read_json(path: PathLike) -> Any:
    """Read a JSON file."""
    return json.loads(Path(path).read_text(encoding="utf-8"))


def sha256(path: Path) -> str:
    """Return the SHA-256 checksum of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def safe_stems(names: Sequence[str], reserved: Sequence[str] = ()) -> list[str]:
    """Return a distinct file name for each name.

    A name is kept if it is safe on every file system. Otherwise it is simplified and gets a hash.
    """
    taken = Counter(name.casefold() for name in [*names, *reserved])

    def stem(name: str) -> str:
        # A name with BIDS entities other than session and run may need more room.
        longest = 200 if re.search(r"_(?!ses-|run-)[a-z]+-\w", name) and name.isascii() else 60
        harmless = re.fullmatch(r"\w[\w.-]*", name) and len(name) <= longest
        if harmless and on_disk(name) == name and taken[name.casefold()] == 1:
            return name
        readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    return [stem(name) for name in names]


def on_disk(name: str) -> str:
    """Spell a name for the file system. Where the locale is ASCII, it is taken to use UTF-8."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
    return name


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty place for new files, which `replace_files` can then move into `folder`."""
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
        with working_folder(folder, folder) as work:
            staged = work / "new"
            try:
                with writing_to(folder):
                    staged.mkdir()
                for other in _working_folders(folder):
                    if other != work and (other / "new").exists() and _in_use(other):
                        raise InputError(f"Another run of slacc is writing to {folder}.")
                yield staged
            except WriteError as error:  # The user knows the file by its final name.
                raise WriteError(str(error).replace(str(staged), str(folder))) from error
    except BaseException:
        for each in created:
            with suppress(OSError):
                each.rmdir()
        raise


def replace_files(staged: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """Replace the folder's `old` files by the `new` ones in `staged`.

    The last two new files leave first and arrive last, so they stand only beside a whole set.
    """
    work = staged.parent
    with _uninterrupted():
        gone = [*(name for name in new[:-3:-1] if name in old), *(n for n in old if n not in new)]
        write_json({"gone": gone, "new": new}, work / _CHANGES)
        _settle(work)


@contextmanager
def working_folder(place: Path, target: Path) -> Iterator[Path]:
    """Yield a hidden folder in `place`, for the work on `target`, and remove it afterwards."""
    work = place / f".slacc-{_tag(target)}-{uuid.uuid4().hex[:16]}"
    held = ExitStack()
    try:
        with writing_to(work):
            work.mkdir()
            _lock(held.enter_context((work / _LOCK).open("wb")))
        yield work
    finally:
        with _uninterrupted():
            held.close()
            if not (work / _CHANGES).exists():  # Otherwise the next run needs it.
                shutil.rmtree(work, ignore_errors=True)


def clear_leftovers(target: Path) -> None:
    """Remove the working folders that killed runs left in or above `target`."""
    for place in (target, *target.absolute().parents):
        for work in _working_folders(place):
            # Runs with other targets may share a parent, from machines that share no locks.
            own = place == target or _tag(target) in work.name
            # The results of release 3 may be links through `current`.
            if own and not _in_use(work) and not (work / "current").exists():
                with _uninterrupted():
                    if (work / _CHANGES).exists():
                        _settle(work)
                    shutil.rmtree(work, ignore_errors=True)


def is_inside(folder: Path, name: str) -> bool:
    """Tell whether a relative name stays in the folder, and passes through no link on its way."""
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        return False
    return not any((folder / parent).is_symlink() for parent in path.parents[:-1])


class Stopped(BaseException):
    """A signal asked the process to end. As an exception, it lets every clean-up run."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}.")
        self.exit_status = 128 + number


def stopping_cleanly() -> AbstractContextManager[None]:
    """On a signal, end the workers that were started in this block, and raise `Stopped`."""
    import psutil

    earlier = psutil.Process().children()

    def stop(number: int, frame: FrameType | None) -> None:
        # Workers end first, or they could write into a working folder while it is removed.
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if child not in earlier:
                    child.terminate()
        raise Stopped(number)

    return _handling(stop)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back signals until the block has ended."""
    received: list[int] = []
    try:
        with _handling(lambda number, frame: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handling(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Use `handler` for the stopping signals within the block."""
    with ExitStack() as restoring:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # nohup ignores SIGHUP.
                    restoring.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _settle(work: Path) -> None:
    """Make the changes that a working folder lists, as far as they are not made yet."""
    folder = work.parent
    changes = read_json(work / _CHANGES)
    for name in changes["gone"]:
        waiting = name not in changes["new"] or (work / "new" / name).exists()
        if waiting and is_inside(folder, name):
            (folder / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):  # It still holds files.
                    (folder / parent).rmdir()
    for name in changes["new"]:
        if is_inside(folder, name) and (work / "new" / name).exists():
            with writing_to(folder / name):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (work / "new" / name).replace(folder / name)
    (work / _CHANGES).unlink()


def _tag(target: Path) -> str:
    """Hash a target's path, so that its working folders can be recognized."""
    return hashlib.sha256(os.fsencode(os.path.realpath(target))).hexdigest()[:8]


def _working_folders(place: Path) -> list[Path]:
    """List the working folders of any runs in a folder."""
    found = (path for path in place.glob(".slacc-*") if _WORKING_FOLDER.fullmatch(path.name))
    return [path for path in found if path.is_dir() and not path.is_symlink()]


def _in_use(work: Path) -> bool:
    """Tell whether a running process holds a working folder."""
    try:
        with (work / _LOCK).open("r+b") as file:
            return not _lock(file)
    except FileNotFoundError:
        return False
    except PermissionError:  # It belongs to another user.
        return True


def _lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed or its process dies. Return False if another process has."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:  # Windows and some file systems have no locks.
        return not isinstance(error, BlockingIOError)
    return True
