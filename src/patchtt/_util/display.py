"""What a notebook or a terminal shows: small tables, and progress bars."""

import contextlib
import html
import warnings
from collections.abc import Sequence
from typing import Any

from .interrupts import imported

_MAX_ROWS = 12  # A longer table would push the rest of a notebook's output out of sight.


def table(title: str, rows: Sequence[tuple[str, Any]]) -> str:
    """An HTML table of names and values, all escaped. The middle of a long one is left out."""
    if len(rows) > _MAX_ROWS:
        rows = [*rows[:6], ("...", f"{len(rows) - 11} more"), *rows[-5:]]
    cell = '<{0} style="text-align:left;padding:1px 8px">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(str(value)))}</tr>"
        for name, value in rows
    )
    style = "display:inline-table;vertical-align:top;margin-right:1.5em"
    return f'<table style="{style}"><caption>{html.escape(title)}</caption>{body}</table>'


def progress_bar(shown: bool, total: float, bar_format: str, initial: float = 0) -> Any:
    """A tqdm bar, or if it is not to be `shown`, a context manager that gives None.

    The bar is a widget in Jupyter if ipywidgets is installed, and otherwise a line of text.
    """
    if not shown:
        return contextlib.nullcontext()
    with warnings.catch_warnings():  # The import warns in a notebook that lacks the widgets.
        warnings.simplefilter("ignore", imported("tqdm").TqdmWarning)
        bar = imported("tqdm.auto").tqdm
    return bar(total=total, initial=initial, bar_format=bar_format)
