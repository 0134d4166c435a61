"""The seams of docs/development.md that import-linter cannot see."""

import ast
import pickle
import pickletools
import re
from collections import Counter
from pathlib import Path

import pytest

import osscal

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "python" / "osscal"
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (r"core\.SurrogateBank|\.bank\b", "_emulators"),
        (r"core\.Block|\.algebra\(", "_model"),
    ],
)
def test_a_seam_has_one_home(pattern, home):
    users = [path for path, text in SOURCES.items() if re.search(pattern, text)]
    assert users
    assert [path for path in users if not path.is_relative_to(PACKAGE / home)] == []


def test_nothing_above_the_emulators_asks_for_their_kind():
    pattern = r"is_joint|JointFits|SiteFits|JOINT\b.*kinds|ON_SITE|\.name [=!]= .(joint|on-site)"
    users = {
        p.relative_to(PACKAGE).parts[0] for p, text in SOURCES.items() if re.search(pattern, text)
    }
    assert users == {"_study", "_emulators", "_campaign", "_pickles.py"}


def test_a_class_name_is_used_once():
    nodes = (node for text in SOURCES.values() for node in ast.walk(ast.parse(text)))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_layout_is_documented():
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in SOURCES}
    assert [part for part in parts if part[:2] != "__" and f"`{part}" not in page] == []
    assert len(list(PACKAGE.glob("*.py"))) <= 10


def test_new_pickles_name_only_public_classes():
    result = osscal.load(ROOT / "tests" / "fixtures" / "release_0_1_0")
    values = (result.study, result.surrogates, result.optimum, result, result.assess(loo=False))
    content = pickle.dumps((values, result.warnings), protocol=3)
    named = {text for code, text, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    own = {text for text in named if text.startswith("osscal")}
    assert own == {"osscal._support.saving unpickle"} | {
        f"{type(value).__module__} {type(value).__name__}"
        for value in (*values, result.warnings[0])
    }
