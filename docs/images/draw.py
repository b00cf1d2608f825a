"""Draw the gallery from the code on its page: ``python docs/images/draw.py``."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
CODE_AND_IMAGE = re.compile(r"```python\n(.*?)```\n*(?:!\[[^]]*\]\(([^)]+)\))?", re.DOTALL)

if __name__ == "__main__":
    scope: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, image in CODE_AND_IMAGE.findall((DOCS / "figures.md").read_text("utf-8")):
            exec(code, scope)
            if image:
                plt.savefig(DOCS / image, dpi=90)
            plt.close("all")
