"""The package keeps its layers."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = re.findall(r"^\| `jlm\.(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jlm/**/*.py")
}


def imported(path):
    """The modules of jlm that a file imports, inside functions and for annotations too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in PATHS)
        elif isinstance(node, ast.ImportFrom) and node.module in PATHS:
            yield from (n if (n := f"{node.module}.{alias.name}") in PATHS else node.module for alias in node.names)


IMPORTS = {module: set(imported(path)) for module, path in PATHS.items()}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_a_package_imports_only_those_above_it_in_the_manual():
    assert sorted(LAYERS) == sorted(path.parent.name for path in ROOT.glob("jlm/*/__init__.py"))
    rank = {module: LAYERS.index(name) for module in PATHS for name in module.split(".")[1:2] if name in LAYERS}
    assert [edge for edge in EDGES if set(edge) <= rank.keys() and rank[edge[0]] < rank[edge[1]]] == []


def test_a_private_module_is_imported_only_from_inside_its_package():
    homes = ((module, other, other.rpartition("._")[0]) for module, other in EDGES if "._" in other)
    assert [(module, other) for module, other, home in homes if not f"{module}.".startswith(f"{home}.")] == []


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(PATHS)
