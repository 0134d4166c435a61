"""Writes warnings.md from the registry of warnings."""

import textwrap
from pathlib import Path

from osscal._support.registry import registry

PAGE = Path(__file__).with_name("warnings.md")
TOP = """\
<!-- Built by build_warnings.py from python/osscal/_support/warnings.toml: edit that file. -->

# Warnings

Each warning has a stable `code` and a `message` that gives the numbers behind it.
`result.warnings` holds those of the data, the surrogates, the chains and the answer, and they also
pass through Python's `warnings` as `osscal.CalibrationWarning`. Of a result's warnings, the gravest
decides whether its verdict says that the answer can be used.
"""
USABLE = {"yes": "yes", "care": "with care", "no": "no"}


def page() -> str:
    lines, verdicts = [TOP], registry()["verdicts"]
    for section in registry()["sections"].values():
        lines += [f"## {section['title']}", ""]
        if "introduction" in section:
            lines += [textwrap.fill(section["introduction"], 100, break_on_hyphens=False), ""]
        lines += ["| code | usable | meaning | what to do |", "|---|---|---|---|"]
        for code, entry in section["codes"].items():
            usable = USABLE[verdicts[entry["verdict"]]["level"]]
            lines.append(f"| `{code}` | {usable} | {entry['meaning']} | {entry['remedy']} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
