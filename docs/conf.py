"""Builds the manual: sphinx-build -W docs build/manual

The pages are plain Markdown, so that they read well in the repository. What only Sphinx understands is added here.
"""

import inspect
import operator
import re

from sphinx.application import Sphinx

import psagml

project = "psagml"
release = psagml.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
default_role = "code"  # for the single backquotes in docstrings
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the shapes in words
autodoc_preserve_defaults = True
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}

# The classes whose methods users call or override. Any other is used through its fields alone.
_WITH_MEMBERS = ("Problem", "Design", "Solution", "System", "Space", "Mode", "DesignSpace", "Curve")
_INTERNAL_MEMBERS = "nested_arrays, nested_changes, nested_declarations, shape_of_metric, of, unscored"
_SECTION = re.compile(r"^(?=## )", re.MULTILINE)


def _with_contents(section: str) -> str:
    """A section of the index, with the pages that it lists added to the table of contents."""
    pages = re.findall(r"^- \[.*?\]\((.*?)\.md\)", section, re.MULTILINE)
    if not pages:
        return section
    caption = section.splitlines()[0].removeprefix("## ")
    return "\n".join([section, "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n\n"])


def _directive(name: str) -> str:
    documented = operator.attrgetter(name)(psagml)
    if inspect.ismodule(documented):
        return f".. automodule:: psagml.{name}\n   :members:\n"
    if inspect.isclass(documented):
        members = f"   :members:\n   :exclude-members: {_INTERNAL_MEMBERS}\n" if name in _WITH_MEMBERS else ""
        return f".. autoclass:: psagml.{name}\n{members}"
    if callable(documented):
        return f".. autofunction:: psagml.{name}\n"
    return f".. py:data:: psagml.{name}\n   :value: {documented!r}\n"


def _with_docstrings(section: str) -> str:
    """A section of the Python reference, followed by the docstring of each name in its table's first column."""
    first_column = " ".join(re.findall(r"^\| (`.*?`) \|", section, re.MULTILINE))
    names = re.findall(r"`(.*?)`", first_column)
    return "\n".join([section, "```{eval-rst}", *map(_directive, names), "```\n\n"]) if names else section


def _complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    complete = {"index": _with_contents, "reference/python": _with_docstrings}.get(page)
    if complete is not None:
        source[0] = "".join(map(complete, _SECTION.split(source[0])))


def _keep_sentences_whole(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    """In a result or a property, napoleon takes all before the first colon for a type. This gives it an empty one."""
    for number, line in enumerate(lines):
        is_first = lines[number - 1] == "Returns:" if number else what == "property"
        if is_first and line.strip():
            lines[number] = re.sub(r"^( *)", r"\1: ", line)


def _tidy_fields(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    # Napoleon copies each attribute's annotation, and the star of jaxtyping's `*batch` would be read as markup.
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]
    # Of several names that share one entry, Sphinx would take all but the last for a type.
    lines[:] = [re.sub(r"^:(ivar|param) [\w, ]+:", lambda field: field[0].replace(", ", "/"), line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _keep_sentences_whole, priority=100)  # before napoleon
    app.connect("autodoc-process-docstring", _tidy_fields, priority=900)  # after napoleon
    app.connect("source-read", _complete_page)
