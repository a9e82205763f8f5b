"""Progress bars for long plain calls, and how long such a call may take."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

from .checks import check_number

_DELAY = 1.0  # seconds; a quick call shows nothing


class Progress(tqdm):
    deadline: float = math.inf

    @property
    def has_deadline(self) -> bool:
        """If so, that replaces the usual caps on effort."""
        return self.deadline < math.inf

    @property
    def expired(self) -> bool:
        return time.monotonic() > self.deadline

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
        bar.deadline = time.monotonic() + min(max_seconds, 1e300)
    return bar
