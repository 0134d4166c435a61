"""A digest of what a simulator is made of, as far as that can be seen without running it."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path

from ..._study.simulator import SimulatorTable


def fingerprint(table: SimulatorTable) -> str:
    """Its settings, its templates, the files that its command names, and a function's own text."""
    function = table.function if isinstance(table.function, str) else ""
    settings = table.command, function, table.templates, table.files, table.read, table.patterns
    digest = hashlib.blake2b(repr(settings).encode(), digest_size=16)
    with suppress(OSError, TypeError):
        digest.update(
            inspect.getsource(table.function).encode() if callable(table.function) else b""
        )
    named = [*table.command, *table.files, *dict(table.templates).values()]
    for name in [*named, function.rpartition(":")[0]]:
        with suppress(OSError, ValueError):
            if (path := Path(table.home, name)).is_file():
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
