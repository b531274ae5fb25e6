"""The README is the front page, and the links of its section "Manual" are the site's menu."""

import re
from pathlib import Path

from sphinx.application import Sphinx


def _menu(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def _read(app: Sphinx, name: str, source: list[str]) -> None:
    if name != app.config.root_doc:
        return
    readme = Path(app.srcdir).parent / "README.md"
    app.env.note_dependency(readme)
    text = readme.read_text(encoding="utf-8").replace("](docs/", "](")
    pages = list(dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", text.partition("\n## Manual\n")[2])))
    tutorials = [page for page in pages if page.startswith("tutorials/")]
    source[0] = text + _menu("Tutorials", tutorials) + _menu("Manual", [p for p in pages if p not in tutorials])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _read)
