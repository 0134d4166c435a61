"""Tells the failures that are a run's own from those of a simulator that is broken or away.

Only the first kind is recorded. The others stop or pause the campaign, and their runs are made
again. The test is a control: a run that has worked, made once more.
"""

import errno
import math
import os
import re
import select
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support import Ints, Notice, counted
from .._support.errors import OsscalError
from .outcomes import Batch, Halted, Outcome, commonest, kind_of
from .runner import Runner

TRIAL_RUNS = 10
# A simulator that answers, though with no number, may only be outside the part of wide ranges in
# which it works. It gets this many.
_PATIENT_RUNS, _NO_NUMBER = 40, re.compile("gave (NaN|infinity|no finite value)")
BURST = 5  # failures in a row that call for a control
_MOST_REMAKES = 3
# A pause lasts as long as the campaign has so far, within these limits: whoever has just started
# it is still watching, and one that has run overnight should outlast a server's restart.
PAUSE_SECONDS = (15.0, 3600.0)
_WAIT_SECONDS = (0.5, 60.0)  # between controls: the first, which doubles, and the longest
_FULL_DISK = re.compile("no space left on|disk quota exceeded|not enough space on the disk", re.I)
_CLOSED_PIPE = "OSError: [Errno 22]" if os.name == "nt" else "BrokenPipeError"
_FIRST = np.array([0])


class _Made(NamedTuple):
    order: int  # in which its batch was sent
    latest: int  # the order of the last that had been sent when it came back
    rows: Ints
    outcome: Outcome
    kind: str = ""  # of its reason, once it is one run that is held


def _check_output() -> None:
    """Raises if the reader of this process's output has gone, as `head` does."""
    if sys.platform == "win32":
        os.write(1, b"\r")
    else:
        (watch := select.poll()).register(1, select.POLLERR)
        if watch.poll(0):
            raise BrokenPipeError(errno.EPIPE, "the simulator prints to a closed pipe")


def _kind(reason: str, values: Batch, row: int) -> str:
    return kind_of(reason, [own[row] for own in values.values() if isinstance(own[row], str)])


def _joined(parts: list[tuple[Ints, Outcome]]) -> tuple[Ints, Outcome]:
    return np.concatenate([rows for rows, _ in parts]), Outcome.joined([own for _, own in parts])


class Triage:
    """With `can_resume`, finished runs are on disk, so stopping loses none."""

    def __init__(self, runner: Runner, warn: Callable[[Notice], None], can_resume: bool) -> None:
        self.runner, self._warn, self._can_resume = runner, warn, can_resume
        self._began, self._has_worked, self._may_respell = time.monotonic(), False, True
        self._bursts: dict[str, float] = {}  # for each kind of reason met, the failures to doubt
        self._control: Batch | None = None
        self._in_a_row = 0
        self._queue, self._held, self._is_doubted = deque[Ints](), list[_Made](), False

    def finished(
        self, values: Batch, control: Batch | None
    ) -> Generator[tuple[Ints, Outcome], None, None]:
        """Rows of `values` and what to record for them. `control` is an earlier good run."""
        self._control = self._control or control
        self._has_worked &= math.inf not in self._bursts.values()  # it never came back
        rows = np.arange(len(values[self.runner.simulator.columns.run]))
        size, remakes = self.runner.batch_size(len(rows)), Counter[int]()

        along = self.runner.simulator.columns.along
        site = pd.factorize(values[along.name])[0] if along else np.zeros_like(rows)

        def batches(rows: Ints) -> list[Ints]:
            """Each is at one site of curves, and those take turns."""
            parts = [rows[own] for own in pd.Series(rows).groupby(site[rows]).indices.values()]
            starts = range(0, max(map(len, parts), default=0), size)
            return [own[i : i + size] for i in starts for own in parts if i < len(own)]

        # Steps of the golden ratio spread the trial over the sites: one bad site must not end it.
        steps = np.arange(TRIAL_RUNS) * (np.sqrt(5) - 1) / 2 % 1
        trial = np.unique((steps * len(rows)).astype(int)) if len(rows) > TRIAL_RUNS else rows
        early = trial[:0]
        if along and not self._has_worked:  # a curve may have the wrong length at one site only
            early = np.unique(site, return_index=True)[1][~np.isin(np.unique(site), site[trial])]
        elif self._control and size > TRIAL_RUNS:  # it has worked, so spare it a call
            trial = rows[:size]
        rest = np.setdiff1d(rows, np.append(trial, early))
        self._queue = deque(batches(trial) + batches(early) + batches(rest))
        while self._queue:
            self._is_doubted, self._in_a_row = False, 0
            with closing(self._sent(values)) as sent:
                for made in sent if self._has_worked else self._tried(values, sent, trial):
                    yield from self._sifted(values, made)
            if self._held and not (yield from self._are_their_own(values)):
                remakes.update(int(each.rows[0]) for each in self._held)
                again = {
                    row for each in self._held if remakes[row := each.rows[0]] <= _MOST_REMAKES
                }
                self._held = [each for each in self._held if each.rows[0] not in again]
                self._queue.extendleft(reversed(batches(np.array(sorted(again), dtype=int))))
            yield from [_joined(self._released(math.inf))] if self._held else ()

    def _sent(self, values: Batch) -> Generator[_Made, None, None]:
        """Once failures are doubted no more is sent, and it ends with the runs under way."""
        sent: list[Ints] = []

        def batches() -> Iterator[Ints]:
            while self._queue and not self._is_doubted:
                sent.append(self._queue.popleft())
                yield sent[-1]

        with closing(self.runner.outcomes(values, batches())) as outcomes:
            for order, outcome in outcomes:
                if any(reason.startswith(_CLOSED_PIPE) for reason in outcome.reasons):
                    _check_output()
                yield _Made(order, len(sent) - 1, sent[order], outcome)

    def _tried(self, values: Batch, sent: Iterator[_Made], trial: Ints) -> Iterator[_Made]:
        """All is held back until every output has had a value, so that a simulator that does not
        work at all leaves no record, and the same call succeeds once it is mended."""
        whole, awaited, held = list(self._queue), set(trial.tolist()), []
        seen = np.zeros(len(self.runner.simulator.columns.results), dtype=bool)
        for made in sent:
            held.append(made)
            awaited.difference_update(made.rows.tolist())
            seen |= made.outcome.is_given.any(axis=0) | ("" in made.outcome.reasons)
            reasons = [reason for each in held for reason in each.outcome.reasons]
            is_patient = len(reasons) < _PATIENT_RUNS and all(map(_NO_NUMBER.match, reasons))
            if seen.all() or not (awaited or (is_patient and not seen.any())):
                break
        if not seen.all() and not (self._control and self._works(self.runner, self._control)):
            if runner := self._respelled(values, trial):
                self._is_doubted = True
                deque(sent, maxlen=0)
                self.runner, self._queue = runner, deque(whole)
                return
            raise OsscalError(
                f"the first {counted(len(reasons), 'run')} all failed, so none was kept: "
                f"{commonest(reasons)}; {self.runner.simulator.remedy}"
            )
        self._has_worked = True
        yield from held
        yield from sent

    @staticmethod
    def _works(runner: Runner, values: Batch, rows: Ints = _FIRST) -> bool:
        return any(not runner.once(values, np.array([row])).reasons[0] for row in rows)

    @property
    def _may_be_its_key(self) -> bool:
        """A simulator written for 8 in place of 08 still works at site 10."""
        written = self.runner.simulator.columns.written
        return self._may_respell and any(each.form in ("key", "whole key") for each in written)

    def _respelled(self, values: Batch, trial: Ints) -> Runner | None:
        """A simulator may be written for another form of some values, such as 7 for 7.0."""
        may_respell, self._may_respell = self._may_respell, False
        rows = np.unique(trial[[0, len(trial) // 2]])
        for simulator, notice in self.runner.simulator.respellings() if may_respell else ():
            if self._works(other := replace(self.runner, simulator=simulator), values, rows):
                if self._works(self.runner, values, rows):  # it was only away
                    return self.runner
                if notice:
                    self._warn(notice)
                return other
        return None

    def _sifted(self, values: Batch, made: _Made) -> Iterator[tuple[Ints, Outcome]]:
        """A run that gave nothing is held, until one sent since then shows the simulator alive."""
        is_alive = np.asarray(made.outcome.is_given.any(axis=1))
        if is_alive.any():
            yield made.rows[is_alive], made.outcome.part(is_alive)
            if not made.outcome.reasons[last := np.flatnonzero(is_alive)[-1]]:
                self._control = {name: own[made.rows[[last]]] for name, own in values.items()}
        released: list[tuple[Ints, Outcome]] = []
        for i in range(len(is_alive) if self._held or not is_alive.all() else 0):
            self._in_a_row = 0 if is_alive[i] else self._in_a_row + 1
            if not is_alive[i]:
                reason = made.outcome.reasons[i]
                kind, own = _kind(reason, values, made.rows[i]), made.outcome.part([i])
                self._held.append(made._replace(rows=made.rows[[i]], outcome=own, kind=kind))
                self._is_doubted |= self._in_a_row >= self._bursts.get(kind, BURST)
                self._is_doubted |= self._may_be_its_key
                self._is_doubted |= bool(_FULL_DISK.search(reason))
            elif self._held and self._held[0].latest <= made.order and not self._is_doubted:
                released += self._released(made.order)
        yield from [_joined(released)] if released else ()

    def _released(self, order: float) -> list[tuple[Ints, Outcome]]:
        own = [each for each in self._held if each.latest <= order]
        self._held = self._held[len(own) :]
        for each in own:
            self._bursts.setdefault(each.kind, BURST)
        return [(each.rows, each.outcome) for each in own]

    def _are_their_own(self, values: Batch) -> Generator[tuple[Ints, Outcome], None, bool]:
        """Of the failures held: a burst, or the last of the design. It may yield one made again."""
        reasons = [each.outcome.reasons[0] for each in self._held]
        for reason in filter(_FULL_DISK.search, reasons):
            raise Halted(f"a disk is full ({reason}); make room, and start again")
        kinds = [each.kind for each in self._held]
        if self._may_be_its_key and (runner := self._respelled(values, self._held[0].rows)):
            self.runner = runner
            return False
        if not self._is_doubted and self._bursts.keys() >= set(kinds):
            return True
        was_away = self._waited(set(kinds))
        if was_away is None:
            if self._can_resume and self._is_doubted:
                raise Halted(
                    f"the simulator has stopped working: {commonest(reasons)}. None of those runs "
                    "was recorded; start again once it works"
                )
            self._bursts |= dict.fromkeys(kinds, math.inf) if self._is_doubted else {}
            return True
        if was_away or not self._is_doubted:
            return not was_away
        # It may have come back just before the control.
        usual = Counter(kinds).most_common(1)[0][0]
        sample = self._held[position := kinds.index(usual)]
        if (outcome := self.runner.once(values, sample.rows)).is_given.any():
            del self._held[position]
            yield sample.rows, outcome
            return False
        for kind in set(kinds):
            self._bursts[kind] = 2 * max(self._bursts.get(kind, BURST), kinds.count(kind))
        return True

    def _waited(self, kinds: set[str]) -> bool | None:
        """Whether the simulator was away and is back; None if it stays away.

        A control that fails in another way shows nothing: a solver may refuse to repeat a run.
        """
        now, wait, has_waited = time.monotonic(), _WAIT_SECONDS[0], False
        deadline = now + (limit := float(np.clip(now - self._began, *PAUSE_SECONDS)))
        while self._control:
            (reason,) = self.runner.once(self._control, _FIRST).reasons
            if _kind(reason, self._control, 0) not in kinds:
                break
            if not has_waited:
                message = (
                    f"Runs fail, and so does one that worked before ({reason}). The campaign waits "
                    f"up to {limit:,.0f} s for the simulator, and then makes them again."
                )
                self._warn(Notice("campaign_paused", message))
            if (left := deadline - time.monotonic()) <= 0:
                return None
            time.sleep(min(wait, left))
            wait, has_waited = min(2 * wait, _WAIT_SECONDS[1]), True
        return has_waited
