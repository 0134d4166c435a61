"""A worker: it loads the function once, and then calls it for one run after another."""

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from .replies import described
from .watchdog import MARK


def serve(connection: Any, load: Callable[[], Callable[..., Any]] | None) -> None:
    """It hears of the function and the seeds, and replies with None or with
    why it cannot load them. Then each run gets (pickled value or reason, generators used)."""
    if sys.platform == "win32":  # Ctrl-C is for the campaign, which then stops its workers
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    else:
        os.setsid()
        usual = signal.signal(signal.SIGINT, signal.SIG_IGN)  # drops one that came before that
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, usual)
    multiprocessing.current_process().daemon = False  # the function may have a pool of its own
    multiprocessing.set_start_method(None, force=True)
    from .randomness import Generators  # these import NumPy, which takes long enough for a Ctrl-C
    from .reach import Reach

    with suppress(EOFError, ConnectionError):
        try:
            source, seeds = connection.recv()
            function = load() if load else source.load()
        except BaseException as error:
            connection.send(described(error))
            return
        connection.send(None)
        imported, folder = 0, os.getcwd()
        while request := connection.recv():
            run, mark, arguments = request
            os.chdir(folder)
            if imported != len(sys.modules):  # a call may import a module that has a generator
                generators, imported = Generators(Reach(function).objects), len(sys.modules)
            generators.reseed(seeds, run)
            before = generators.seeds()
            reply = _answer(function, arguments, mark)
            used = [group for group, now in enumerate(generators.seeds()) if now != before[group]]
            connection.send((reply, used))


def _answer(function: Callable[..., Any], arguments: dict[str, Any], mark: str) -> bytes | str:
    outer, os.environ[MARK] = os.environ.get(MARK, ""), mark
    try:
        return _pickled(function(**arguments))
    except BaseException as error:
        return described(error)
    finally:
        os.environ[MARK] = outer
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()


def _pickled(value: Any) -> bytes:
    """Outputs may come with what cannot be pickled, or be of a class that cannot."""
    import numpy as np

    def plain(part: Any) -> Any:
        with suppress(Exception):
            return part if pickle.dumps(part) else None
        with suppress(Exception):
            return np.asarray(part, dtype=float)
        return repr(part)

    value = value._asdict() if hasattr(value, "_asdict") else value
    with suppress(Exception):
        return pickle.dumps(value)
    if isinstance(value, Mapping):
        return pickle.dumps({str(name): plain(part) for name, part in value.items()})
    return pickle.dumps(list(map(plain, value)) if type(value) in (list, tuple) else plain(value))
