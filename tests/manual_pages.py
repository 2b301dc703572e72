"""The programs of a manual: each page's Python blocks, which share a namespace, and each example.

To keep those of a new release, run this script on its source: ``manual_pages.py FOLDER NAME``.
"""

import ast
import doctest
import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType
from zipfile import ZIP_DEFLATED, ZipFile

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests/released/manuals/programs.zip"
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def code_of(page):
    """The blocks as one program, padded so that a traceback gives the line in the page."""
    code = ""
    for found in BLOCK.finditer(page):
        code += "\n" * (page.count("\n", 0, found.start(1)) - code.count("\n")) + textwrap.dedent(found[1])
    return code


def programs(root, *patterns):
    """By path, leaving out the pages that have no code."""
    found = {}
    for pattern in patterns or ("README.md", "docs/*.md", "examples/*.py"):
        for path in sorted(root.glob(pattern)):
            text = path.read_text("utf-8")
            found[path.relative_to(root).as_posix()] = code_of(text) if path.suffix == ".md" else text
    return {name: code for name, code in found.items() if code}


def released():
    with ZipFile(RELEASED) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def not_among(candidates, others):
    """The programs that differ from all the others in more than their layout and comments."""
    known = {ast.dump(ast.parse(code)) for code in others.values()}
    return {name: code for name, code in candidates.items() if ast.dump(ast.parse(code)) not in known}


def run(name, code, folder, monkeypatch):
    """As a script in an empty folder, with no window."""
    import matplotlib

    matplotlib.use("Agg")
    monkeypatch.chdir(folder)
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    exec(compile(code, name, "exec"), vars(script))


def run_docstrings(item):
    """The examples of a function, or of a class and its methods. Each must import what it uses."""
    tests = doctest.DocTestFinder().find(item, globs={})
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    assert tests[0].examples, f"{item.__name__} has no example"
    assert not sum(runner.run(test).failed for test in tests)


if __name__ == "__main__":
    new = not_among(programs(Path(sys.argv[1])), released() if RELEASED.exists() else {})
    with ZipFile(RELEASED, "a", ZIP_DEFLATED) as archive:
        for name, code in new.items():
            archive.writestr(f"{sys.argv[2]}/{name}", code)
