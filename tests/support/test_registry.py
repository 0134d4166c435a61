"""The registry has exactly the codes that the source can give, and decides the verdict."""

import ast
import re
import runpy
from pathlib import Path

import pytest

from osscal._support import Notice, registry

ROOT = Path(__file__).parents[2]
CODE = r"[a-z]+(?:_[a-z]+)*"


def calls_to_notice(node):
    calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
    return [call for call in calls if getattr(call.func, "id", None) == "Notice"]


def table_keys(function):
    """A function that loops over a table of notices has their codes as its keys."""
    for node in ast.walk(function):
        if isinstance(node, ast.Dict):
            yield from node.keys
        elif isinstance(node, ast.Tuple):
            yield from node.elts[:1]


def codes_in(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    found = [call.args[0] for call in calls_to_notice(tree)]
    for function in (each for each in ast.walk(tree) if isinstance(each, ast.FunctionDef)):
        if any(isinstance(call.args[0], ast.Name) for call in calls_to_notice(function)):
            found += table_keys(function)
    texts = (each.value for each in found if isinstance(each, ast.Constant))
    return {text for text in texts if re.fullmatch(CODE, str(text))}


def test_every_code_is_explained_once():
    given = set().union(*map(codes_in, (ROOT / "python" / "osscal").rglob("*.py")))
    sections, verdicts = registry.registry()["sections"].values(), registry.registry()["verdicts"]
    assert sorted(code for each in sections for code in each["codes"]) == sorted(given)
    assert {entry["verdict"] for each in sections for entry in each["codes"].values()} == {
        *verdicts
    }
    levels = [each["level"] for each in verdicts.values()]
    assert levels == sorted(levels, key=["no", "care", "yes"].index)


def test_the_manuals_page_is_built_from_it():
    script = runpy.run_path(str(ROOT / "docs" / "build_warnings.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()


def judged(*codes):
    return registry.judged([Notice(code, "") for code in codes])


@pytest.mark.parametrize(
    ("codes", "level", "step"),
    [
        ([], "yes", "osscal predict"),
        (["runs_failed", "synthetic_tests"], "yes", "osscal predict"),
        (["parameters_confounded"], "care", "draws.csv"),
        (["a_code_of_a_later_release"], "care", "read them"),
        (["parameters_confounded", "more_runs_needed"], "no", "osscal followup"),
        (["more_runs_needed", "wild_runs"], "no", "failed_values"),  # the cause, not its symptom
        (["noise_understated", "posterior_on_bound"], "no", "widen the range"),
        (["noise_understated"], "no", "noise: correct"),
        (["wild_runs", "posterior_on_bound"], "no", "codes: list"),
    ],
)
def test_the_gravest_warning_decides(codes, level, step):
    found = judged(*codes)
    assert found == judged(*reversed(codes))
    assert found.level == level
    assert step in found.sentence


def test_every_code_has_a_whole_verdict():
    for section in registry.registry()["sections"].values():
        assert all(registry.judged([Notice(code, "")]).step for code in section["codes"])
