"""A new folder for each run, which is kept only if the run fails."""

import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._support import InputError
from ..._support.atomic import writable_folder
from ..outcomes import Halted, RunFailure, reason_of

_RUNNING = "running-"
_PROBE_BYTES = 1 << 16  # more than a file system keeps beside a name


@contextmanager
def work_folder(out: Path | None, copied: Iterable[Path]) -> Iterator[Path]:
    """Holds the runs' folders. The lock on `out` makes it this campaign's alone."""
    if out is None:
        work = Path(tempfile.mkdtemp(prefix="osscal-"))
    else:
        work = writable_folder(out.with_name(f"{out.name}.work"))
    try:
        for path in copied:
            if work.resolve().is_relative_to(path.resolve()):
                raise InputError(
                    f"simulator.files would copy {path} into itself, since the runs are made in "
                    f"{work}; list only what the solver needs, or write the runs elsewhere"
                )
        yield work
    finally:
        for left in work.glob(f"{_RUNNING}*"):  # by a campaign or a worker that was killed
            shutil.rmtree(left, ignore_errors=True)
        with suppress(OSError):
            work.rmdir()


@contextmanager
def run_folder(work: Path | None, run: int) -> Iterator[Path]:
    """No two tries at a run share a folder, so neither can read what the other wrote.

    A worker that does not see `work` uses its own temporary folder.
    """
    if work and work.is_dir():
        folder, kept = work / f"{_RUNNING}{run}-{uuid.uuid4().hex[:8]}", work / f"run-{run}"
        folder.mkdir()
        place = str(kept)
    else:
        folder = kept = Path(tempfile.mkdtemp(prefix=f"osscal-run-{run}-"))
        place = f"{kept} on {socket.gethostname()}"
    try:
        try:
            yield folder
        except RunFailure:  # a solver seldom says that its disk is full
            with tempfile.TemporaryFile(dir=folder.parent) as probe:
                probe.write(bytes(_PROBE_BYTES))
            raise
    except (Halted, KeyboardInterrupt, OSError, MemoryError):
        shutil.rmtree(folder, ignore_errors=True)
        raise
    except Exception as error:
        if kept != folder:
            shutil.rmtree(kept, ignore_errors=True)  # of an earlier try
            with suppress(OSError):  # the command may have removed it, or Windows holds it
                folder.rename(kept)
        y = error.y if isinstance(error, RunFailure) else None
        raise RunFailure(reason_of(error), place, y) from error
    for each in (folder, kept):
        shutil.rmtree(each, ignore_errors=True)
