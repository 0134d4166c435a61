"""Names and numbers as they are drawn: a name is never taken for mathematics or markup."""

import textwrap
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker

SIZE = 9  # points
LETTER = 0.075  # inches that a typical character takes at that size
_LONGEST_TICK = 7


@cache
def _family_with(character: str) -> str | None:
    """An installed font that can draw the character."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    for font in fonts:
        usable = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        try:
            if usable and font_manager.get_font(font.fname).get_char_index(ord(character)):
                return str(font.name)
        except (OSError, RuntimeError):
            continue  # a font that was removed, or that has only bitmaps
    return None


def fitted(text: str, inches: float, lines: int = 1) -> str:
    """Wrapped to a width. What still does not fit loses its middle: names differ at their ends."""
    width = max(int(inches / LETTER), 6)
    text = "".join(
        c if c.isascii() or _family_with(c) else c.encode("unicode_escape").decode()
        for c in " ".join(text.split())
    )
    if len(text) > width * lines:
        half = (width * lines - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    return "\n".join(wrapped)


def plain(*texts: str) -> dict[str, Any]:
    """The properties that draw these texts letter for letter."""
    needed = {_family_with(c) for c in set("".join(texts)) if not c.isascii()}
    families = ["sans-serif", *sorted(filter(None, needed))]
    return {"parse_math": False, "usetex": False, "fontsize": SIZE, "fontfamily": families}


def width_of(texts: Iterable[str]) -> float:
    return LETTER * max((len(line) for text in texts for line in text.split("\n")), default=0)


def _positional(value: float) -> str:
    return np.format_float_positional(value, precision=12, fractional=False, trim="-")


def _scientific(value: float) -> str:
    text = np.format_float_scientific(value, precision=11, trim="-", exp_digits=1)
    return text.replace(".e", "e").replace("+", "") if value else "0"


class ShortTicks(ticker.ScalarFormatter):
    """Whole values where they are short, so that no factor hides at the end of the axis."""

    _whole = False

    def format_ticks(self, values: list[float]) -> list[str]:
        rounding = 1e-9 * np.ptp(values) if len(values) else 0.0
        cleaned = [0.0 if abs(value) < rounding else value for value in values]
        for write, longest in ((_positional, 6), (_scientific, _LONGEST_TICK)):
            labels = [write(value) for value in cleaned]
            self._whole = all(len(label.lstrip("-")) <= longest for label in labels)
            if self._whole:
                return [label.replace("-", "−") for label in labels]
        return super().format_ticks(values)

    def get_offset(self) -> str:
        return "" if self._whole else super().get_offset()
