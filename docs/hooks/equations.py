"""Typeset equations as MathML while building, so that a page needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves for a typesetter: \(…\) in a span, or \[…\] in a div.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Browsers would space | and / as binary operators, which pulls kets and fractions apart.
TIGHT_OPERATOR = re.compile(r"<mo([^>]*)>(&#x0007C;|&#x0002F;)</mo>")


def typeset(match: re.Match[str]) -> str:
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    mathml = TIGHT_OPERATOR.sub(r'<mo\1 lspace="0" rspace="0">\2</mo>', mathml)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(typeset, content)
