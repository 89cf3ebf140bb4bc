"""How a long job reports progress, writes to the log and learns that it was cancelled."""

from __future__ import annotations

import logging

from .errors import CancelledError
from .findings import Finding


class Monitor:
    """Logs to the `fw_species` logger and is never cancelled. Subclass it to do otherwise."""

    def info(self, message: str) -> None:
        logging.getLogger("fw_species").info(message)

    def detail(self, message: str) -> None:
        """Receives what most users need not read, and by default passes it to `info`."""
        self.info(message)

    def warn(self, message: str) -> None:
        logging.getLogger("fw_species").warning(message)

    def report(self, finding: Finding) -> None:
        """Receives each warning with its code and severity, and by default passes its text to `warn`."""
        self.warn(str(finding))

    def show_progress(self, fraction: float) -> None:
        """Receives the share of the job that is done, from 0 to 1."""

    def show_status(self, status: str) -> None:
        """Receives how many tiles of the current step are done, and the time left."""
        logging.getLogger("fw_species").debug(status)

    def is_cancelled(self) -> bool:
        return False

    def check(self) -> None:
        """Safe to call from any thread."""
        if self.is_cancelled():
            raise CancelledError

    def advance(self, fraction: float) -> None:
        self.check()
        self.show_progress(min(fraction, 1.0))

    def part(self, start: float, end: float) -> Monitor:
        """A monitor whose whole progress fills this one's from `start` to `end`."""
        return _Part(self, start, end)

    def muted(self) -> Monitor:
        """A monitor with this one's progress and cancellation, but no log."""
        return _Muted(self, 0, 1)

    def in_detail(self) -> Monitor:
        """A monitor whose facts are details of this one's log. Its warnings stay warnings."""
        return _InDetail(self, 0, 1)

    def without_repeats(self) -> Monitor:
        """For one run, in which several stages can notice the same thing. It passes each warning on once."""
        return _WithoutRepeats(self)

    def step(self, done: int, steps: int) -> Monitor:
        """For the next of several equal steps."""
        return self.part(done / steps, (done + 1) / steps)


class _Part(Monitor):
    def __init__(self, whole: Monitor, start: float, end: float) -> None:
        self._whole, self._start, self._end = whole, start, end

    def info(self, message: str) -> None:
        self._whole.info(message)

    def detail(self, message: str) -> None:
        self._whole.detail(message)

    def warn(self, message: str) -> None:
        self._whole.warn(message)

    def report(self, finding: Finding) -> None:
        self._whole.report(finding)

    def show_progress(self, fraction: float) -> None:
        self._whole.show_progress(self._start + fraction * (self._end - self._start))

    def show_status(self, status: str) -> None:
        self._whole.show_status(status)

    def is_cancelled(self) -> bool:
        return self._whole.is_cancelled()


class _InDetail(_Part):
    def info(self, message: str) -> None:
        self._whole.detail(message)


class _WithoutRepeats(_Part):
    def __init__(self, whole: Monitor) -> None:
        super().__init__(whole, 0, 1)
        self._warned: set[str] = set()

    def warn(self, message: str) -> None:
        if self._is_new(message):
            super().warn(message)

    def report(self, finding: Finding) -> None:
        if self._is_new(str(finding)):
            super().report(finding)

    def _is_new(self, message: str) -> bool:
        is_new = message not in self._warned
        self._warned.add(message)
        return is_new


class _Silent(Monitor):
    def detail(self, message: str) -> None:
        pass

    def info(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass

    def report(self, finding: Finding) -> None:
        pass


class _Muted(_Silent, _Part):
    pass


LOG_ONLY, SILENT = Monitor(), _Silent()
