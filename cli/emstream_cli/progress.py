"""Listeners that show a run's events: a bar on a terminal, and a plain line for each pass elsewhere."""

import math
import time
from typing import Any

from emstream.engine.events import Advanced, Copied, Event, Notice, PassFinished, Planned, Written
from emstream.text import format_bytes, printable
from emstream_cli.console import tell
from emstream_cli.tables import plan_text

_NOTICEABLE_SECONDS = 0.5  # a shorter copy is not shown
_SECONDS_PER_LINE = 10.0


class Silent:
    """Shows nothing, and keeps each pass's time and what was written."""

    def __init__(self) -> None:
        self.pass_seconds: list[float] = []
        self.written: list[Written] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, PassFinished):
            self.pass_seconds.append(event.seconds)
        elif isinstance(event, Written):
            self.written.append(event)

    def close(self) -> None:
        pass


class Lines(Silent):
    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose = verbose
        self._started = self._shown = time.perf_counter()  # of the pass or the copy that is under way

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, Notice):
            self._say(event.text)
        elif isinstance(event, Planned) and self._verbose:
            self._say(f"Plan: {plan_text(event.plan)}")
        elif isinstance(event, Copied):
            self._copied(event)
        elif isinstance(event, PassFinished):
            self._finished(event)

    def _copied(self, event: Copied) -> None:
        now = time.perf_counter()
        if event.fraction == 0:
            self._started = self._shown = now
        if (seconds := now - self._started) >= _NOTICEABLE_SECONDS:
            self._show_copy(event, seconds)
        if event.fraction >= 1:
            self._started = now

    def _show_copy(self, event: Copied, seconds: float) -> None:
        if event.fraction >= 1:
            self._say(f"{event.task}: {seconds:.2f} s")
        elif time.perf_counter() - self._shown >= _SECONDS_PER_LINE:
            self._shown = time.perf_counter()
            self._say(f"{event.task}: {event.fraction:.0%}, {_left(seconds * (1 / event.fraction - 1))}")

    def _say(self, text: str) -> None:
        tell(text)

    def _finished(self, event: PassFinished) -> None:
        figures = [f"{event.seconds:.2f} s", _throughput(event.bytes_per_pass, event.seconds)]
        figures += [f"residual {event.residual:.2e}"] * math.isfinite(event.residual)
        figures += [f"log-likelihood {event.log_likelihood:.8g}"] * math.isfinite(event.log_likelihood)
        self._say(f"pass {event.number}: {', '.join(figures)}")


class Bar(Lines):
    """The time left is that of this pass, and of as many more as the residual's last fall suggests."""

    def __init__(self, verbose: bool, tol: float) -> None:
        super().__init__(verbose)
        self._tol = tol
        self._residuals: list[float] = []
        self._bar: Any = None

    def __call__(self, event: Event) -> None:
        super().__call__(event)
        if isinstance(event, Advanced) and event.fraction > 0:
            seconds = (time.perf_counter() - self._started) / event.fraction
            figures = [_throughput(event.bytes_per_pass, seconds)]
            figures += [f"residual {residual:.1e}" for residual in self._residuals[-1:]]
            figures.append(_left(seconds * (1 - event.fraction + self._further_passes())))
            self._draw(f"pass {event.number}", event.fraction, "  ".join(figures))

    def _show_copy(self, event: Copied, seconds: float) -> None:
        self._draw(printable(event.task), event.fraction, _left(seconds * (1 / event.fraction - 1)))
        if self._verbose and event.fraction >= 1:
            super()._show_copy(event, seconds)

    def _further_passes(self) -> int:
        if len(self._residuals) < 2 or not self._residuals[-2] > self._residuals[-1] > self._tol:
            return 0
        fall = math.log(self._residuals[-2] / self._residuals[-1])
        return math.ceil(math.log(self._residuals[-1] / self._tol) / fall) - 1

    def _draw(self, title: str, fraction: float, figures: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

            description = TextColumn("{task.description}", markup=False)  # it may hold a file's name
            columns = (description, BarColumn(24), TaskProgressColumn(), "{task.fields[figures]}")
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._bar.add_task(title, total=1.0, completed=fraction, figures=figures)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=title, completed=fraction, figures=figures)

    def _say(self, text: str) -> None:
        if self._bar is None:
            tell(text)
        else:
            self._bar.console.print(printable(text), markup=False, highlight=False, emoji=False, soft_wrap=True)

    def _finished(self, event: PassFinished) -> None:
        self._residuals += [event.residual] * math.isfinite(event.residual)
        self._started = time.perf_counter()
        if self._verbose:
            super()._finished(event)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _left(seconds: float) -> str:
    left = round(seconds)
    return f"{left // 3600}:{left // 60 % 60:02}:{left % 60:02} left"


def _throughput(size: int, seconds: float) -> str:
    return f"{format_bytes(size / max(seconds, 1e-9))}/s"
