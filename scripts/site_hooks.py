"""What the site has beyond the plain pages: the examples' text, and the docstrings. MkDocs calls these."""

import re
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
NAME = re.compile(r"^\| `(\w+)` \|(.*)$", re.MULTILINE)


def on_files(files, config):
    sections = [f"## {path.stem}\n\n```python\n{path.read_text('utf-8')}```\n" for path in EXAMPLES]
    page = "\n".join(["# Examples\n\nThe programs in the folder `examples/`.\n", *sections])
    files.append(File.generated(config, "examples.md", content=page))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference.md":
        markdown = with_docstrings(markdown)
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    return markdown.replace("](../examples/)", "](examples.md)")


def with_docstrings(markdown):
    """Each section's table gets the docstrings of its names. A class shows the members that its row names."""
    sections = []
    for section in re.split(r"^(?=## )", markdown, flags=re.MULTILINE):
        sections.append(NAME.sub(r"| [`\1`][iarqp_con.\1] |\2", section))
        for name, row in NAME.findall(section):
            members = re.findall(r"`\.(\w+)`", row) or "false"
            sections.append(f"::: iarqp_con.{name}\n    options:\n      members: {members}\n")
    return "\n".join(sections)
