"""Ctrl-C and SIGTERM during a run that has something to save."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


class Interrupts:
    """Turns both signals into exceptions at once, except within `held`, where they wait."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._holding = False
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._earlier[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        # Also if an engine's callback swallowed the exception that was raised for it before.
        self._raise()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._received = number
        if not self._holding:
            self._raise()

    def _raise(self) -> None:
        if self._received == signal.SIGINT:
            raise KeyboardInterrupt
        if self._received is not None:
            raise SystemExit(128 + self._received)
