"""Phrases that the messages share, and names as people mistype them."""

import difflib
import os
import re
import shlex
import unicodedata
from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str], most: int = 5) -> str:
    names = list(items)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" * (len(names) > most))


def command_line(words: Iterable[str]) -> str:
    """To be pasted into this system's shell. cmd.exe knows only double quotes."""
    if os.name != "nt":
        return shlex.join(words)
    is_plain = re.compile(r"[\w.:=+/\\-]+").fullmatch
    return " ".join(
        word if is_plain(word) else '"' + word.replace('"', '""') + '"' for word in words
    )


def loose(name: str) -> str:
    """A name without regard to letter case, or to spaces against underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold().strip())


def suggestion(name: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known name, or else lists the first few."""
    names = [each for each in dict.fromkeys(known) if each]
    spelled = {loose(each): each for each in names}
    if nearest := difflib.get_close_matches(loose(name), spelled, n=1):
        return f"did you mean {spelled[nearest[0]]!r}?"
    shown = ", ".join(repr(each[:40]) for each in names[:12]) + (", ..." * (len(names) > 12))
    return f"is it one of {shown or 'none'}?"
