"""A progress bar in terminals and notebooks, and silence elsewhere."""

from __future__ import annotations

import sys
import warnings
from typing import Any


def progress_bar(progress: bool | None, total: int | None, unit: str, done: int = 0) -> Any:
    """A tqdm bar. `progress` forces it on or off; by default it shows only where someone is watching."""
    automatic = progress is None
    if automatic:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, which is fine
        from tqdm.auto import tqdm
    return tqdm(total=total, initial=done, unit=unit, disable=not progress, leave=not automatic, delay=0.5 * automatic)
