"""report.html: the answer first, and then the evidence."""

from typing import TYPE_CHECKING

from .._atomic import PathLike, replacing
from .._summary import formatted_summary, headline
from . import markup

if TYPE_CHECKING:
    from .._result import Result


def write_report(result: "Result", path: PathLike, *, loo: bool, progress: bool | None) -> None:
    answer = formatted_summary(result._sampled).reset_index(names="parameter")
    parts = [
        markup.paragraph(f"{headline(result._sampled)}."),
        markup.section("The parameters", [markup.table(answer)]),
        markup.section("Warnings", [markup.notices(result.warnings)]),
    ]
    if loo:
        scores = result.loo_summary(progress=progress).reset_index()
        parts.append(markup.section("Leave-one-out", [markup.table(scores)]))
    with replacing(path) as partial:
        partial.write_text(markup.page("Calibration report", parts), encoding="utf-8")
