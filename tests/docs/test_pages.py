"""What the manual says of the code: its public names, its links, and the files that it points to."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import psagml
from psagml.cli.main import COMMANDS
from psagml.methods.base import INTERNAL
from psagml.methods.registry import METHODS
from psagml.model.objectives import OBJECTIVES

ROOT = Path(__file__).parents[2]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def first_column(page):
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / page).read_text("utf-8"), re.M)
    return re.findall(r"`(.*?)`", " ".join(cells))


def test_the_reference_lists_every_public_name_once():
    """docs/conf.py renders the docstrings of just these names."""
    assert sorted(first_column("reference/python.md")) == sorted([*psagml.__all__, "forms.program_form"])


@pytest.mark.parametrize(
    ("page", "names"),
    [("reference/commands.md", COMMANDS), ("reference/methods.md", METHODS), ("how-to/objectives.md", OBJECTIVES)],
)
def test_a_table_has_a_row_for_each(page, names):
    assert set(names) <= set(first_column(page))


def entries(docstring, *sections):
    """The names that these sections of a docstring describe."""
    names = []
    for body in re.findall(rf"^(?:{'|'.join(sections)}):\n(.*?)(?=^\S|\Z)", docstring, re.M | re.S):
        for listed in re.findall(r"^    \**(\w[\w, ]*): \S", body, re.M):
            names += listed.split(", ")
    return set(names)


FUNCTIONS_AND_CLASSES = {
    name: getattr(module, name)
    for module in (psagml, psagml.swarm)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS_AND_CLASSES)
def test_a_public_name_documents_its_arguments_and_its_result(name):
    public = FUNCTIONS_AND_CLASSES[name]
    docstring = inspect.cleandoc(public.__doc__ or "")
    assert docstring and not docstring.startswith(f"{name}(")  # which is what a dataclass makes up
    if inspect.isclass(public):
        takes_arguments = dataclasses.is_dataclass(public) or hasattr(public, "_fields") or "__init__" in vars(public)
        arguments = inspect.signature(public).parameters if takes_arguments else ()
        fields = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
        internal = {field.name for field in fields if INTERNAL in field.metadata}
        assert set(arguments) - internal <= entries(docstring, "Args", "Attributes")
        return
    signature = inspect.signature(public)
    assert set(signature.parameters) == entries(docstring, "Args")
    assert ("\nReturns:\n" in docstring) == (signature.return_annotation is not None)


def without_code(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", without_code(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    text = without_code(page)
    links = re.findall(r"\]\(([\w./-]+\.\w+|notebooks|)(?:#([\w-]+))?\)", text)
    for target, anchor in links + [(image, "") for image in re.findall(r'<img src="(.*?)"', text)]:
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_index_lists_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text("utf-8"), re.M)
    assert sorted(ROOT / "docs" / name for name in [*listed, "index.md"]) == MANUAL


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_and_functions_that_a_page_names_exist(page):
    folders = [ROOT, ROOT / "psagml", ROOT / "psagml/methods/dual_uplink"]
    for name, listed in re.findall(r"`([\w/]+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", without_code(page)):
        found = [folder / name for folder in folders if (folder / name).exists()]
        assert found or name == "mine.py", name
        for defined in re.findall(r"\w+", listed):
            assert re.search(rf"(def |class |^){defined}\b", found[0].read_text("utf-8"), re.M), f"{name}: {defined}"
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        compile(code, page.name, "exec")
        assert set(re.findall(r"\bpsagml\.(\w+)", code)) <= set(psagml.__all__)
