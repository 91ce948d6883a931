"""Typeset equations as MathML while building, so that a page needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves for a typesetter: \(…\) in a span, or \[…\] in a div.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(match: re.Match[str]) -> str:
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(typeset, content)
