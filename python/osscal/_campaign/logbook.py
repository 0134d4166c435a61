"""The runs of all rounds so far, and the plan for the next: in a folder, or only in memory."""

import glob
import hashlib
import inspect
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from .._study import Study
from .._study.data import InputFile, StudyData
from .._study.more_runs import with_runs
from .._study.review import STUDY_CODES
from .._study.study_file import read_study_file
from .._support import InputError, Notice
from .._support.arguments import instance_of
from .._support.atomic import replacing
from .._support.saving import read_values, write_values
from .campaign import Summary
from .columns import Columns, StudySource
from .log.runs_file import opened
from .outcomes import commonest

Plan = TypeVar("Plan")
RUNS, PLANS = "runs.csv", ".round-*.npz"
_HASHED_IDS = 10**8  # from here on, ids are those of follow-up designs


def study_so_far(study: StudySource, own: Path | None, warn: Callable[[Notice], None]) -> Study:
    """A study file may name tables of runs that are yet to be made. It may also name `own`, the
    campaign's file, which only the campaign can read safely after a kill."""
    if not isinstance(study, str | os.PathLike):
        instance_of("study", study, Study, "osscal.Study(...), or be the path of a study file")
        return study
    entries = read_study_file(Path(study).expanduser(), inspect.signature(Study).parameters)
    given, kept = entries.get("runs", []), []
    for source in given if isinstance(given, list) else [given]:
        path = source["file"] if isinstance(source, dict) else source
        if own and Path(path).resolve() == own.resolve():
            continue
        if os.path.exists(path) or glob.glob(str(path)):
            kept.append(source)
        else:
            warn(Notice("runs_absent", f"The study's runs {path} do not exist, so none is used."))
    entries["runs"] = kept[0] if len(kept) == 1 else kept or None
    return Study(**entries)._with_file("study", Path(study).expanduser())


class Logbook:
    """`data` is the study with every run so far. `simulate` is `run_campaign` for it."""

    def __init__(
        self,
        study: StudyData,
        folder: Path | None,
        simulate: Callable[..., Summary],
        warn: Callable[[Notice], None],
    ) -> None:
        self._study, self._simulate, self._warn = study, simulate, warn
        self._file = folder and folder / RUNS
        self._plan = folder and folder / PLANS.replace("*", _digest(study))
        self._columns, self._warned = Columns.of(study), set[Notice]()
        self._runs: pd.DataFrame | None = None
        self.data, self.next_id, self.notices = study, 1, list[Notice]()
        with opened(self._file, study) as file:
            if file and (earlier := file.recover()) is not None:
                self._take(self._columns.for_users(earlier))
            self.notices += file.notices if file else []
        for notice in set(self.data.notices) - set(study.notices):
            if notice.code == "inputs_disagree":
                cause = notice.message.removesuffix(" The runs were matched by key.")
                raise InputError(f"{cause} Delete those runs from the file, or use another folder")

    def note_simulator(self, fingerprint: str) -> None:
        """It may only have been mended, so the runs so far stay."""
        if not self._file:
            return
        record = self._file.with_name(".simulator")
        if self._runs is None or not record.is_file():
            with replacing(record) as partial:
                partial.write_text(fingerprint, encoding="ascii")
        elif record.read_bytes() != fingerprint.encode():
            message = (
                f"The simulator has changed since the first runs in {self._file}, which are used "
                "as they are. If it now gives other outputs, use another folder; if not, delete "
                f"{record}."
            )
            self.notices.append(notice := Notice("simulator_changed", message))
            self._warn_once(notice)

    def after(self, design: pd.DataFrame) -> StudyData:
        """Makes those of the design's runs that are not made yet."""
        if len(design):
            earlier = None if self._file else self._runs
            given = {"design": design, "out": self._file, "earlier": earlier}
            summary = self._simulate(**given, warn=self._warn_once)
            self._take(summary.runs)
            # What is said of all the runs in a file replaces what was said of fewer.
            latest = {each.code: each for each in [*self.notices, *summary.notices]}
            self.notices = [each for code, each in latest.items() if code != "runs_failed"]
        return self.data

    def _take(self, runs: pd.DataFrame) -> None:
        data = with_runs(self._study, runs)
        news = {each.code for each in set(data.notices) - set(self._study.notices)}
        if self._file and news - STUDY_CODES:  # these should name the file and its lines
            data = with_runs(self._study, self._file)
        self._runs = runs.set_axis(self._columns.runs, axis=1)
        ids = self._runs[self._columns.run].to_numpy()
        self.next_id = 1 + int(ids[ids < _HASHED_IDS].max(initial=0))
        why = commonest([reason for reason in self._runs[self._columns.failure] if reason])
        notices = (
            Notice(each.code, f"{each.message} Why: {why}.")
            if why and each.code == "runs_failed"
            else each
            for each in data.notices
        )
        own = [InputFile.of("runs", self._file)] if self._file else []
        self.data = replace(data, notices=tuple(notices), files=(*self._study.files, *own))

    def _warn_once(self, notice: Notice) -> None:
        if notice not in self._warned:
            self._warned.add(notice)
            self._warn(notice)

    def save(self, plan: Any) -> None:
        if self._plan:
            with replacing(self._plan) as partial, partial.open("wb") as file:
                write_values(file, **vars(plan))
            for other in set(self._plan.parent.glob(PLANS)) - {self._plan}:
                other.unlink()

    def saved(self, kind: type[Plan]) -> Plan | None:
        """Without it the rounds start again from the runs so far, so none of those is lost."""
        if self._plan:
            damage = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
            with suppress(*damage), self._plan.open("rb") as file:
                return read_values(file, kind, self._plan)
        return None


def _digest(data: StudyData) -> str:
    """Of all that the posterior depends on, but the runs."""
    settings = vars(replace(data, notices=(), units=(), title="", files=())) | {
        "sites": data.sites.keys,
        "tests": None,
    }
    arrays = data.sites.inputs, data.tests.site, data.tests.y, data.tests.noise_sd
    content = repr(settings).encode() + b"".join(each.tobytes() for each in arrays)
    return hashlib.blake2b(content, digest_size=8).hexdigest()
