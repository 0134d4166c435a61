"""What a trivial function costs under --jobs 2, beside an earlier release.

python bench/jobs.py OLD/bin/python
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import run_python, show

FILES = {
    "field.csv": "x,y\n0.1,0.25\n0.3,0.61\n0.5,0.98\n0.7,1.43\n0.9,1.79\n",
    "model.py": "def f(x, a):\n    return a * x\n",
    "study.toml": 'field = "field.csv"\ninputs = ["x"]\noutputs = ["y"]\n'
    'parameters = { a = [0, 4] }\nsimulator = { function = "model.py:f" }\n',
}
REPEATS = 5


def seconds(python: str, words: str) -> float:
    with tempfile.TemporaryDirectory(dir=".") as out:
        arguments = [*words.format(out=out).split(), "--jobs", "2"]
        return run_python(Path(python).with_name("osscal"), *arguments, python=python).seconds


def compared(label: str, words: str, old: str) -> None:
    """The fastest of some turns each."""
    turns = [[seconds(each, words) for each in (old, sys.executable)] for _ in range(REPEATS)]
    before, now = map(min, zip(*turns, strict=True))
    show(label, f"{now:.2f} s against {before:.2f} s: {now / before:.2f} of the release's time")


def main() -> None:
    old = os.path.abspath(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, text in FILES.items():
            Path(name).write_text(text)
        for runs in (4, 40, 400):
            run_python(
                "-m", "osscal", "design", "study.toml", "--runs", runs, "--out", "design.csv"
            )
            words = "simulate study.toml design.csv --out {out}/runs.csv"
            compared(f"simulate, {5 * runs:,} runs", words, old)
        compared("run", "run study.toml --out {out}", old)


if __name__ == "__main__":
    main()
