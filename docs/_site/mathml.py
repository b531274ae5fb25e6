"""TeX becomes MathML when the site is built, so a browser needs neither a script nor a network to show it."""

from xml.etree import ElementTree

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

_TIGHT = {"|", "‖", "/", "⊤", "∂", "."}  # A browser would space these as it does + and =.
_THIN = "0.17em"


def _space_as_tex(symbol: ElementTree.Element) -> None:
    text = symbol.text or ""
    if symbol.tag == "mo" and text in _TIGHT and "stretchy" not in symbol.attrib:
        symbol.attrib |= {"lspace": "0", "rspace": "0", "stretchy": "false"}
    elif symbol.tag == "mi" and text in {"log", "exp", ";"}:
        symbol.tag = "mo"
        symbol.attrib |= {"lspace": "0", "rspace": _THIN}
    elif symbol.tag != "mtext" and text == "~":
        symbol.tag, symbol.text = "mo", "∼"
    elif symbol.tag == "mi" and len(text) == 1 and "Α" <= text <= "Ω":
        symbol.set("mathvariant", "normal")  # Greek capitals are upright, in TeX and in the text around.


def _mathml(node: nodes.Element, display: str) -> str:
    formula = ElementTree.fromstring(convert(node.astext(), xmlns="", display=display))
    if "\\" in "".join(formula.itertext()):  # The converter passes on a command that it does not know.
        getLogger(__name__).warning("unknown TeX command in %s", node.astext(), location=node)
    for symbol in formula.iter():
        _space_as_tex(symbol)
    return ElementTree.tostring(formula, encoding="unicode", short_empty_elements=False)


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(f'<span class="formula">{_mathml(node, "inline")}</span>')
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
