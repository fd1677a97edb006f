"""SIGTERM and Ctrl-C as an exception that no library mistakes for a clean end."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received: list[int] = []


class Interrupted(BaseException):
    """Not an `Exception`, so that it is never counted as one job's failure while the sweep goes on."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise `Interrupted` on either signal. A SIGTERM that our parent had us ignore stays ignored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _received.clear()
    numbers = [signal.SIGINT] + ([signal.SIGTERM] if signal.getsignal(signal.SIGTERM) != signal.SIG_IGN else [])
    before = {number: signal.signal(number, _interrupt) for number in numbers}
    try:
        yield
    except Exception:
        raise_if_interrupted()  # Some imports turn any exception into an error of their own.
        raise
    else:
        raise_if_interrupted()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _received.clear()


def raise_if_interrupted() -> None:
    """Python drops an exception that a handler raises inside a finaliser, so long loops also ask."""
    if _received:
        raise Interrupted(_received[0])


def _interrupt(number: int, _frame: FrameType | None) -> None:
    _received.append(number)
    raise Interrupted(number)
