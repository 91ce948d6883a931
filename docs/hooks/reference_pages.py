"""One reference page for each public name, and the tables of them in api.md."""

from functools import cache
from importlib import import_module
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PUBLIC_MODULES = (
    "qfid_plugin",
    "qfid_plugin.experiments",
    "qfid_plugin.qiskit",
    "qfid_plugin.paper",
)
MARKER = "<!-- public names -->"
# The sections in order, each with the folders that define its objects. The rest go in "Other".
SECTIONS = {
    "Solvers": ("solvers",),
    "Noise": ("noise", "readers", "problem"),
    "Sequences and experiments": ("sequences", "experiments"),
    "Results": ("results", "_checks"),
    "Pulse design": ("control",),
    "Qiskit": ("qiskit", "pulses", "circuits"),
    "The paper's approximations": ("paper",),
    "Other": (),
}


@cache
def sections() -> dict[str, dict[str, str]]:
    """For each section, its public names, such as `qiskit.estimate`, with their first sentences."""
    # Reading the source, instead of importing each object, needs none of the optional packages.
    package = griffe.load("qfid_plugin", search_paths=[ROOT])
    found: dict[str, dict[str, str]] = {title: {} for title in SECTIONS}
    for module in PUBLIC_MODULES:
        for member in sorted(import_module(module).__all__, key=str.lower):
            name = f"{module}.{member}".removeprefix("qfid_plugin.")
            folder = package[name].canonical_path.split(".")[1]
            title = next((title for title in SECTIONS if folder in SECTIONS[title]), "Other")
            found[title][name] = " ".join(package[name].docstring.value.split("\n\n")[0].split())
    return {title: names for title, names in found.items() if names}


def path_of(name: str) -> str:
    return f"reference/{name}.md"


def on_config(config: MkDocsConfig) -> None:
    (entries,) = [tab["Reference"] for tab in config.nav if "Reference" in tab]
    for title, names in sections().items():
        entries.append({title: [{name.split(".")[-1]: path_of(name)} for name in names]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for names in sections().values():
        for name in names:
            content = f"::: qfid_plugin.{name}\n    options:\n      heading: {name}\n"
            files.append(File.generated(config, path_of(name), content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    lines = []
    for title, names in sections().items():
        lines += ["", f"## {title}", "", "| Name | Summary |", "|---|---|"]
        for name, summary in names.items():
            cell = summary.replace("|", "&#124;")
            lines.append(f"| [`{name}`]({path_of(name)}) | {cell} |")
    return markdown.replace(MARKER, "\n".join(lines))
