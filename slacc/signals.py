"""Stop cleanly on Ctrl-C, and on the SIGTERM that a cluster sends at its time limit."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Stopped(BaseException):
    """A signal asked the process to end. As an exception, it lets every clean-up run."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}.")
        self.exit_status = 128 + number


@contextmanager
def stopping_cleanly() -> Iterator[None]:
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

    with _handling(stop):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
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
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):  # nohup ignores one
                    previous[number] = signal.signal(number, handler)
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
