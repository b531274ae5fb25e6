"""Draw the tutorials' pictures again, by running their own code.

python docs/tutorials/draw.py [PAGE ...]

A picture on a page is the figure that the code above it drew last.
"""

import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

_CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[[^\]]*\]\(([^)]+)\)", re.DOTALL)


def draw(page: Path) -> None:
    namespace: dict[str, object] = {}
    for code, picture in _CODE_OR_PICTURE.findall(page.read_text(encoding="utf-8")):
        if code:
            exec(code, namespace)
        elif plt.get_fignums():
            plt.savefig(drawn := io.BytesIO(), format="png", dpi=90, bbox_inches="tight")
            # A palette makes the file about a third of the size.
            Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(page.parent / picture)
            plt.close("all")
        else:
            raise ValueError(f"No code in {page} draws {picture}. Put a block that draws it before it.")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.md"))):
        draw(page)
