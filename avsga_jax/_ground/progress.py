"""Progress bars for long plain calls."""

import sys

from tqdm import tqdm

_DELAY = 1.0  # seconds; a quick call shows nothing


def progress_bar(progress: bool | None, total: float | None, description: str) -> tqdm:
    """A bar on stderr, for use in a `with` block. `None` shows it only to someone watching."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=description,
        file=sys.stderr,
        disable=not (watched if progress is None else progress),
        delay=_DELAY if progress is None else 0,
        leave=False,
    )
