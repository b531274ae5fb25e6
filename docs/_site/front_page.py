"""The README is the front page, and each row of the table in its section "Manual" is a group in the site's menu."""

import re
from pathlib import Path

from sphinx.application import Sphinx

_ROW = re.compile(r"^\| ([^|]+) \| (\[.*) \|$", re.MULTILINE)


def _menu(caption: str, links: str) -> str:
    pages = re.findall(r"\]\(([\w/-]+)\.md\)", links)
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def _read(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    readme = Path(app.srcdir).parent / "README.md"
    app.env.note_dependency(readme)
    text = readme.read_text(encoding="utf-8").replace("](docs/", "](")
    source[0] = text + "".join(_menu(*row) for row in _ROW.findall(text.partition("\n## Manual\n")[2]))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _read)
