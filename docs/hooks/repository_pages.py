"""Pages from outside docs/: the tutorials, from their stored outputs, and CONTRIBUTING.md.

Links between these files are written as they work in the repository, and are rewritten here.
"""

import base64
import json
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))
LINKS = {
    r"\]\((?:\.\./(tutorials/))?(\w+)\.ipynb": r"](\1\2.md",
    r"\]\(\.\./CONTRIBUTING\.md": "](contributing.md",
    r"\]\((\.\./)?docs/": r"](\1",
}


def on_config(config: MkDocsConfig) -> None:
    (entries,) = [tab["Tutorials"] for tab in config.nav if "Tutorials" in tab]
    entries += [f"tutorials/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages: dict[str, str | bytes] = {
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    }
    for path in NOTEBOOKS:
        pages |= {f"tutorials/{name}": content for name, content in rendered(path).items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def rendered(path: Path) -> dict[str, str | bytes]:
    """A notebook's page, its figures and the notebook itself, by file name."""
    contents: dict[str, str | bytes] = {path.name: path.read_bytes()}
    blocks = []
    for cell in json.loads(path.read_bytes())["cells"]:
        if "check" in cell["metadata"].get("tags", ()):
            continue
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            if image := output.get("data", {}).get("image/png"):
                name = f"{path.stem}_{len(contents)}.png"
                contents[name] = base64.b64decode(image)
                blocks.append(f"![The figure that the code above draws]({name})")
            else:
                blocks.append(f"```{{.text .output .no-copy}}\n{text_of(output)}\n```")
    blocks.append(f'---\n\n<a href="{path.name}" download>Download this notebook</a>')
    return contents | {f"{path.stem}.md": "\n\n".join(blocks)}


def text_of(output: dict[str, Any]) -> str:
    return "".join(output["text"] if "text" in output else output["data"]["text/plain"]).rstrip()
