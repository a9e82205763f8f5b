"""Progress bars for long plain calls, and how long such a call may take."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

from .checks import check_number

USUAL_SECONDS = 100.0  # that error control may take; a compilation under way then still finishes
_DELAY = 1.0  # seconds; a quick call shows nothing


class Progress(tqdm):
    """A progress bar that also keeps a call's deadline."""

    deadline: float = math.inf
    patience: float = math.inf  # an earlier deadline, which holds until there is a first result
    is_timed: bool = False  # the deadline is the user's own

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def expired(self) -> bool:
        return time.monotonic() > min(self.deadline, self.patience)

    def hurry(self, share: float = math.inf) -> None:
        """Allow only this share of the time that is left for a first result, or else all of it."""
        self.patience = time.monotonic() + share * abs(self.seconds_left)

    def limited(self) -> "Progress":
        """Return the bar with the usual deadline of error control, unless it has the user's."""
        if not self.is_timed:
            self.deadline = time.monotonic() + USUAL_SECONDS
        return self

    def show(self, **facts: Any) -> None:
        """Beside those that are shown already."""
        self.facts: dict[str, Any] = vars(self).get("facts", {}) | facts
        self.set_postfix(self.facts, refresh=False)
        self.update(0)


def progress_bar(
    progress: bool | None, total: float | None, description: str, max_seconds: Any = None
) -> Progress:
    """A bar on stderr, for use in a `with` block. `None` shows it only to someone watching."""
    if max_seconds is not None and max_seconds != math.inf:
        max_seconds = float(check_number(max_seconds, "max_seconds"))
        if max_seconds <= 0:
            raise ValueError(f"max_seconds must be positive, or None, not {max_seconds:g}")
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    bar = Progress(
        total=total,
        desc=description,
        file=sys.stderr,
        disable=not (watched if progress is None else progress),
        delay=_DELAY if progress is None else 0,
        leave=False,
        miniters=0,
    )
    if max_seconds is not None:
        bar.deadline, bar.is_timed = time.monotonic() + min(max_seconds, 1e300), True
    return bar
