"""Settings of the site: ``sphinx-build -W docs site``.

The pages are plain Markdown, so that they read well in the repository. What only the site needs is
added here: its navigation, and the references that are made from docstrings and flags.
"""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import click
from sphinx.application import Sphinx

import daskwfcm
from daskwfcm.cli import COMMANDS

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
OUTSIDE = ("CONTRIBUTING.md", "CHANGELOG.md")
# Users get these from public functions, and never make them.
RESULTS = {"sweep": "evaluation.selection.Sweep", "report": "page.report.Report"}

project, release = "daskwfcm", daskwfcm.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_click",
    "sphinx_copybutton",
]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title = "furo", f"daskwfcm {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
html_show_search_summary = False  # Browsers refuse to fetch summaries from plain files.
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
myst_heading_anchors = 3
nb_execution_mode = "off"  # The slow tests run the notebooks.
autodoc_typehints, autodoc_member_order = "none", "bysource"
numpydoc_show_class_members = False
copybutton_exclude = ".linenos, .gp, .go"


def public_names() -> list[str]:
    """The names in the table of api.md. A test holds that those are all the public ones."""
    rows = re.findall(r"^\|.*", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
    return re.findall(r"`([\w.]+)`", "".join(rows))


def entry(name: str) -> str:
    thing = attrgetter(name)(daskwfcm)
    if not inspect.isclass(thing):
        return f".. autofunction:: daskwfcm.{name}\n\n"
    methods = [key for key, value in vars(thing).items() if inspect.isfunction(value)]
    own = [key for key in methods if not re.fullmatch(r"_.*|set_\w+_request", key)]
    signature = "()" if name in RESULTS.values() else ""
    members = f"   :members: {', '.join(own)}\n" if own else ""
    return f".. autoclass:: daskwfcm.{name}{signature}\n{members}\n"


def write_pages(_app: Sphinx) -> None:
    GENERATED.mkdir(exist_ok=True)
    for old in GENERATED.iterdir():
        old.unlink()
    for name in public_names():
        text = entry(name) + (entry(RESULTS[name]) if name in RESULTS else "")
        (GENERATED / f"{name}.rst").write_text(f"{name}\n{'=' * len(name)}\n\n{text}", "utf-8")
    for name in COMMANDS:
        text = f".. click:: daskwfcm.cli.{name}:{name}\n   :prog: daskwfcm {name}\n"
        (GENERATED / f"command-{name}.rst").write_text(text, "utf-8")
    for name in OUTSIDE:
        text = (DOCS.parent / name).read_text("utf-8")
        (GENERATED / name).write_text(text.replace("](docs/", "](../"), "utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def complete(_app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    for name in OUTSIDE:
        text = text.replace(f"](../{name}", f"](generated/{name}")
    if page == "index":
        for part in text.split("\n## ")[1:]:
            if pages := re.findall(r"^- \[.*\]\((.*)\)$", part, re.MULTILINE):
                text += toctree(pages, part.splitlines()[0])
    elif page == "api":
        for name in public_names():
            text = text.replace(f"`{name}`", f"[`{name}`](generated/{name}.rst)")
        text += toctree([f"generated/{name}" for name in sorted(public_names(), key=str.lower)])
    elif page == "commands":
        text = re.sub(r"(?m)^\| (`(\w+).*?`)", r"| [\1](generated/command-\2.rst)", text)
        text += toctree([f"generated/command-{name}" for name in COMMANDS])
    source[0] = text


def describe_command(_app: Sphinx, context: click.Context, lines: list[str]) -> None:
    """Help is plain text, with examples after click's mark for lines that must not be wrapped."""
    text, _, examples = inspect.cleandoc(context.command.help or "").partition("\b\n")
    lines[:] = [*text.replace("*", r"\*").replace("`", "``").splitlines(), ""]
    if examples:
        lines += [".. code-block:: sh", "", *examples.splitlines()[1:], ""]


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", complete)
    app.connect("sphinx-click-process-description", describe_command)
