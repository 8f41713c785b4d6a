"""Ctrl-C, SIGTERM and SIGHUP during a run."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from mads_tgp_jax.blackbox.processes import STOP_SIGNALS
from mads_tgp_jax.blackbox.program import WAKE_SECONDS


class StopSignals:
    """A first signal waits until the run is idle, and a second acts at once.

    So no result is lost between its arrival and the journal, and XLA is not left compiling,
    which crashes Python at exit. A handler that the user has set stays in place, and a signal that
    is ignored, as SIGHUP is under nohup, stays ignored.
    """

    def __init__(self) -> None:
        self.received = 0  # the latest signal's number
        self._idle = False
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL):
                    self._replaced[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    @contextmanager
    def idle(self) -> Iterator[None]:
        """While the user's code runs, or the run waits for it."""
        self._idle = True
        try:
            if self.received:
                raise KeyboardInterrupt
            yield
        finally:
            self._idle = False

    def wait_for(self, event: threading.Event) -> None:
        """Idle until the event is set, or a signal comes."""
        has_come = False
        while not has_come:
            with self.idle():
                has_come = event.wait(WAKE_SECONDS)

    def _handle(self, number: int, frame: object) -> None:
        again, self.received = self.received, number
        if again and signal.Signals(number).name == "SIGHUP":
            return  # A terminal that closes may send several, and none is a user who insists.
        if again or self._idle:
            raise KeyboardInterrupt
