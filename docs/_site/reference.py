"""A page for every public name, made from its docstring, and links to those pages from the rest of the manual."""

import dataclasses
import inspect
import re
import shutil
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import jlm

_FOLDER = "api"
_MODULES = (jlm, jlm.crb, jlm.datasets, jlm.plot)
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"(\w+(?:, \w+)*) : (.*)", re.DOTALL)
_SUBSCRIPT = re.compile(r"\b([^\W\d_])\\_(?:\{([^}]+)\}|([a-z0-9])\b)")  # Θ_k or u_{n-1}, once escaped
_FIELD = re.compile(r"^    (\w+): [^#\n]*(?:# (?!type:|noqa)(.*))?", re.MULTILINE)


@cache
def _public() -> dict[str, Any]:
    """The classes and functions, by their full names."""
    found = {f"{module.__name__}.{name}": getattr(module, name) for module in _MODULES for name in module.__all__}
    return {name: found[name] for name in sorted(found, key=str.lower) if not inspect.ismodule(found[name])}


def _own_bases(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "jlm"]


def _members(cls: type) -> dict[str, str]:
    """The directive for each method and property, inherited ones included, but not those of `dict` or scikit-learn."""
    members = {name: member for base in reversed(_own_bases(cls)) for name, member in vars(base).items()}
    kinds = {property | cached_property: "autoproperty", FunctionType | classmethod | staticmethod: "automethod"}
    return {
        name: directive
        for kind, directive in kinds.items()
        for name in sorted(members)
        if not name.startswith("_") and isinstance(members[name], kind)
    }


def _write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir) / _FOLDER
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for full_name, item in _public().items():
        module, _, name = full_name.rpartition(".")
        title = full_name.removeprefix("jlm.")
        lines = [title, "=" * len(title), "", f".. currentmodule:: {module}", ""]
        lines.append(f".. auto{'class' if inspect.isclass(item) else 'function'}:: {name}")
        if inspect.isclass(item):
            lines += [f"\n   .. {directive}:: {member}" for member, directive in _members(item).items()]
        # Some file systems would take Lagged and lagged for one file.
        stem = full_name if inspect.isclass(item) else f"{full_name}-function"
        app.config.autosummary_filename_map[full_name] = stem
        (folder / f"{stem}.rst").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """End the overview with a table of each module's names."""
    if page != "reference":
        return
    for module in (module.__name__ for module in _MODULES):
        names = [f"   ~{name}" for name in _public() if name.rpartition(".")[0] == module]
        table = [".. autosummary::", f"   :toctree: {_FOLDER}", "   :signatures: none", "", *names]
        source[0] += "\n".join(["", f"## {module}", "", "```{eval-rst}", *table, "```", ""])


def _prose(text: str) -> str:
    """In a docstring only backticks are markup. Bars, stars and underscores are mathematics."""
    parts = re.split(r"(`[^`]+`)", text)
    parts[::2] = [re.sub(r"[\\*|_]", r"\\\g<0>", part) for part in parts[::2]]
    parts[::2] = [_SUBSCRIPT.sub(r"\1\\ :sub:`\2\3`\\ ", part) for part in parts[::2]]
    # reStructuredText takes a backtick for text if a letter or the like follows. An escaped space parts the two.
    parts[2::2] = [re.sub(r"^(?=[^\s.,;:)])", r"\\ ", part) for part in parts[2::2]]
    return "".join(parts)


def _entry(names: str, description: str) -> str:
    term = ", ".join(f"``{name}``" for name in names.split(", "))
    return f"{term}\n    {_prose(' '.join(description.split()))}\n\n"


def _section(title: str, body: str) -> str:
    """Each "name : description" as an entry of a definition list, and any other lines as prose."""
    text = f"\n\n.. rubric:: {title}\n\n"
    for item in re.split(r"\n(?=\w+(?:, \w+)* : )|\n\n", body):
        text += _entry(*entry.groups()) if (entry := _ENTRY.match(item)) else _prose(item) + "\n\n"
    return text


def _fields(cls: type) -> str:
    """The fields of a dataclass, if comments describe them. Otherwise the signature says as much."""
    comments = {}
    for base in reversed(_own_bases(cls)):
        comments |= dict(_FIELD.findall(inspect.getsource(base)))
    names = [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
    if not any(map(comments.get, names)):
        return ""
    return "\n\n.. rubric:: Fields\n\n" + "".join(
        f"* ``{name}``" + (f": {_prose(comments[name])}\n" if comments.get(name) else "\n") for name in names
    )


def _render(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    is_dataclass = inspect.isclass(item) and dataclasses.is_dataclass(item)
    docstring = "\n".join(lines)
    if is_dataclass and docstring.startswith(f"{item.__name__}("):  # What `dataclass` writes where there is none.
        docstring = ""
    opening, *sections = _SECTION.split(docstring)
    text = _prose(opening) + "".join(map(_section, sections[::2], sections[1::2]))
    lines[:] = [*(text + (_fields(item) if is_dataclass else "")).splitlines(), ""]


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """Where a page has a public name as code, link it to the name's own page."""
    for code in list(tree.findall(nodes.literal)):
        name = "jlm." + code.astext().removeprefix("jlm.")
        is_free = not isinstance(code.parent, nodes.reference | nodes.title | nodes.term | pending_xref)
        if name in _public() and is_free:
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=name)
            code.replace_self(link)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-docstring", _render)
    app.connect("doctree-read", _link_names)
