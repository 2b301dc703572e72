"""What `pyproject.toml` says agrees with the source tree and with the manual."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def test_every_source_folder_goes_into_the_wheel():
    setuptools = PYPROJECT["tool"]["setuptools"]
    found = {
        ".".join((package, *path.parent.relative_to(ROOT / folder).parts))
        for package, folder in setuptools["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found == set(setuptools["packages"])


def test_the_manual_gives_the_floors_that_pip_is_given():
    project = PYPROJECT["project"]
    extras = [project["optional-dependencies"][name] for name in ("ipopt", "plot", "jax", "torch", "dask")]
    floors = dict(re.findall(r"([\w-]+)>=([\w.]+)", str([project["dependencies"], extras])))
    versions = (ROOT / "docs/install.md").read_text(encoding="utf-8").split("## Versions")[1]
    assert dict(re.findall(r"(\w+) \| (\d[\w.]*)", versions.lower().replace("pytorch", "torch"))) == floors
