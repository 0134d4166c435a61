"""The runs of all rounds so far, and the plan for the next: in a folder, or only in memory."""

import inspect
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from .._study import Study
from .._study.data import InputFile, Sites, StudyData
from .._study.more_runs import with_runs
from .._study.review import STUDY_CODES
from .._study.study_file import read_study_file
from .._study.tables.sources import existing_files
from .._support import Floats, InputError, Ints, Notice, listed
from .._support.arguments import instance_of
from .._support.atomic import replacing
from .._support.progress import progress_bars
from .._support.saving import read_values, write_values
from .batches import Unrecorded, as_sites
from .campaign import Campaign
from .columns import StudySource
from .designs.followup import at_every_site, design_frame
from .log.journal import Journal
from .outcomes import commonest
from .review import ignored_inputs
from .runner import RunOptions
from .simulators.fingerprint import changes_since, is_from_release_0_2


class _Planned(Protocol):
    @property
    def data(self) -> StudyData: ...


Plan = TypeVar("Plan", bound=_Planned)
At = Callable[
    [Floats], tuple[Sites, Ints]
]  # it runs coded points at every site, as `as_sites` says
RUNS, PLANS, JOURNAL = "runs.csv", ".round-*.npz", ".journal"
_HASHED_IDS = 10**8  # from here on, ids are those of follow-up designs
_URGENT = ("runs_failed", "runs_set_aside")  # told when they first arise, and in the result
_LASTING = ("simulator_changed", "coarse_format", "written_as_whole")  # they bear on the answer


def study_so_far(study: StudySource, own: Path | None, warn: Callable[[Notice], None]) -> Study:
    """A study file may name tables of runs that are yet to be made. It may also name `own`, the
    campaign's file, which only the campaign can read safely after a kill."""
    if not isinstance(study, str | os.PathLike):
        instance_of("study", study, Study, "osscal.Study(...), or be the path of a study file")
        return study
    entries = read_study_file(Path(study).expanduser(), inspect.signature(Study).parameters)
    given, kept = entries.get("runs", []), []
    for source in given if isinstance(given, list) else [given]:
        entry = source if isinstance(source, dict) else {"file": source}
        found = existing_files(path := Path(entry["file"]))
        others = [each for each in found if not own or each.resolve() != own.resolve()]
        if found:
            kept += [source] if others == found else [entry | {"file": each} for each in others]
        elif not (own and (own.resolve() == path.resolve() or own.absolute().match(str(path)))):
            warn(Notice("runs_absent", f"The study's runs {path} do not exist, so none is used."))
    entries["runs"] = kept[0] if len(kept) == 1 else kept or None
    return Study(**entries)._with_file("study", Path(study).expanduser())


class Diverged(Exception):
    """Another budget, seed or machine has led a repeated request to other points."""


class Logbook:
    """`data` is the study with every run so far."""

    def __init__(
        self,
        held: ExitStack,
        given: Study,
        options: RunOptions,
        folder: Path | None,
        progress: bool | None,
        warn: Callable[[Notice], None],
    ) -> None:
        self._study = study = given._data
        self._tell, self._told, self._lasting = warn, set[object](), list[Notice]()
        campaign = Campaign(held, given, options, folder and folder / RUNS, progress, self._warn)
        self._campaign = campaign
        self._file = campaign.file.path if campaign.file else None
        self.data, self.next_id, self._progress = study, 1, progress
        if campaign.file:
            campaign.file.drop_plan()  # that of the rounds takes its place
        if campaign.runs is not None:
            self._take(tell=False)
            campaign.review_positions()
        for notice in set(self.data.notices) - set(study.notices):
            if notice.code == "inputs_disagree":
                cause = notice.message.removesuffix(" The runs were matched by key.")
                raise InputError(f"{cause} Delete those runs from the file, or use another folder")
        if self._file:
            self._check_simulator(self._file.with_name(".simulator"))

    def _warn(self, notice: Notice) -> None:
        """Once, though each round may find it again."""
        if notice.code in _LASTING:
            self._lasting.append(notice)
        subject = notice.code, "" if notice.code in _URGENT else notice.message.split()[0]
        if subject not in self._told or notice.code == "campaign_paused":
            self._told.add(subject)
            self._tell(notice)

    def _check_simulator(self, record: Path) -> None:
        """It may only have been mended, so the runs so far stay."""
        campaign, changed = self._campaign, None
        if campaign.runs is not None and campaign.table.function and is_from_release_0_2(record):
            names = campaign.booleans_given()
            changed = [f"release 0.2.0 gave it False in {name!r} as text" for name in names] or None
        changed = changed or changes_since(record, campaign.table, campaign.runs is None)
        if changed is not None:
            parts = f" ({listed(dict.fromkeys(changed))})" * bool(changed)
            message = (
                f"The simulator has changed{parts} since the first runs in {self._file}, which are "
                "used as they are. If it now gives other outputs, use another folder; if not, "
                f"delete {record}."
            )
            self._warn(Notice("simulator_changed", message))

    @property
    def notices(self) -> list[Notice]:
        """What is said of all the runs replaces what was said of fewer."""
        found, runs = [*self._campaign.notices, *self._lasting], self._campaign.runs
        found += [] if runs is None else ignored_inputs(self._study, runs)
        return list({each.code: each for each in found}.values())

    def after(self, design: pd.DataFrame) -> StudyData:
        """Makes those of the design's runs that are not made yet."""
        if len(design):
            self._campaign.make(design)
            self._take()
        return self.data

    @contextmanager
    def asking(self, first_id: int, most: int) -> Iterator[At]:
        """For up to `most` points. Their runs are numbered on from `first_id`, so that the same
        requests after an interruption find theirs made. `data` gets them at the end."""
        campaign, columns, study, asked = self._campaign, self._campaign.columns, self._study, 0

        def made(first: int, count: int) -> pd.DataFrame:
            assert campaign.runs is not None
            return campaign.runs[campaign.runs[columns.run].between(first, first + count - 1)]

        def at(u: Floats) -> tuple[Sites, Ints]:
            nonlocal first_id, asked
            site, values = at_every_site(study, u)
            if campaign.runs is not None and len(old := made(first_id, len(site))):
                planned = values[old[columns.run].to_numpy() - first_id]
                if not np.array_equal(old[list(columns.parameters)], planned):
                    raise Diverged
            campaign.make(design_frame(study, site, values, first_id), quietly=True)
            found, first_id = made(first_id, len(site)), first_id + len(site)
            report("Descending", asked := asked + len(u), most)
            return as_sites(study, u, found[list(columns.results)].to_numpy())

        with progress_bars(self._progress) as report:
            yield at
        if campaign.runs is not None:
            self._take()

    @contextmanager
    def unrecorded(
        self, data: StudyData
    ) -> Iterator[tuple[Unrecorded, Callable[[bytes, Callable[[], Floats]], Floats]]]:
        """For a sampler that starts from `data`: runs that are not kept, and its journal."""
        worked = np.isfinite(data.sites.y).sum(axis=1).argmax()
        at = Unrecorded(self._campaign, self._study, data.sites.u[[worked]])
        if not self._file:
            yield at, lambda _, work: work()
            return
        subject = blake2b(_digest(data).encode() + data.sites.y.tobytes(), digest_size=16)
        with self._file.with_name(JOURNAL).open("a+b") as file:
            yield at, Journal(file, subject.digest()).remembered

    @property
    def seconds_a_point(self) -> float | None:
        """At all the sites, in the quickest of this process's designs."""
        return (seconds := self._campaign.seconds_a_run) and seconds * len(self._study.sites.keys)

    def retried(self) -> bool:
        """Makes the failed runs again, and says whether any now succeeds."""
        if mended := self._campaign.retry_failed():
            self._take()
        return bool(mended)

    def _take(self, tell: bool = True) -> None:
        runs, columns, file = self._campaign.runs, self._campaign.columns, self._campaign.file
        assert runs is not None
        data = with_runs(self._study, columns.for_users(runs))
        news = {each.code for each in set(data.notices) - set(self._study.notices)}
        if file and file.is_whole and news - STUDY_CODES:  # these should name the file's lines
            data = with_runs(self._study, file.path)
        ids = runs[columns.run].to_numpy()
        self.next_id = 1 + int(ids[ids < _HASHED_IDS].max(initial=0))
        why = commonest([reason for reason in runs[columns.failure] if reason])
        notices = tuple(
            Notice(each.code, f"{each.message} Why: {why}.")
            if why and each.code == "runs_failed"
            else each
            for each in data.notices
        )
        for notice in notices if tell else ():
            if notice.code in news & ({*_URGENT} if why else {"runs_set_aside"}):
                self._warn(notice)
        own = [InputFile.of("runs", self._file)] if self._file else []
        self.data = replace(data, notices=notices, files=(*self._study.files, *own))

    def save(self, plan: _Planned) -> None:
        if self._file:
            path = self._file.with_name(PLANS.replace("*", _digest(self._study)))
            with replacing(path) as partial, partial.open("wb") as file:
                write_values(file, **vars(plan))
            for other in set(path.parent.glob(PLANS)) - {path}:
                other.unlink()

    def saved(self, kind: type[Plan]) -> Plan | None:
        """Without it the rounds start again from the runs so far, so none of those is lost.

        It is known by its content, since the digest in its name is another release's own.
        """
        damage = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
        for path in self._file.parent.glob(PLANS) if self._file else ():
            with suppress(*damage), path.open("rb") as file:
                if _digest((plan := read_values(file, kind, path)).data) == _digest(self._study):
                    return plan
        return None


def _digest(data: StudyData) -> str:
    """Of all that the posterior depends on, but the runs."""
    settings = vars(replace(data, notices=(), units=(), title="", files=(), written=())) | {
        "sites": data.sites.keys,
        "tests": None,
    }
    parts = [data.tests, *data.tests.columns, *data.tests.levels, *data.errors]
    arrays = [data.sites.inputs, *(value for each in parts for value in vars(each).values())]
    arrays = [
        each for each in arrays if isinstance(each, np.ndarray) and each is not data.tests.row
    ]
    content = repr(settings).encode() + b"".join(each.tobytes() for each in arrays)
    return blake2b(content, digest_size=8).hexdigest()
