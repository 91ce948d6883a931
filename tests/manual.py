"""The examples in the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
_EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(markdown):
    """The `python` blocks as one script."""
    return "\n".join(_EXAMPLE.findall(markdown))


def run_section(page, title):
    """Run a page's opening examples and those of one section, and return their variables."""
    opening, *sections = (ROOT / "docs" / page).read_text("utf-8").split("\n## ")
    (section,) = [text for text in sections if text.startswith(title + "\n")]
    variables = {}
    exec(examples(opening + "\n" + section), variables)  # noqa: S102
    return variables
