"""What MkDocs needs for pages that are written as plain Markdown."""

import html
import re
from pathlib import Path
from typing import Any

import ziamath
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the files at the top of the repository, with their links made relative to docs/."""
    for name in ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE"):
        text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Typeset formulas as outlines, which need no script and no font in the browser."""
    ziamath.config.svg2, ziamath.config.precision = False, 2  # no ids that formulas would share

    def typeset(formula: re.Match) -> str:
        tag, source = formula[1], html.unescape(formula[2]).strip()
        drawn = ziamath.Latex(source, size=18, inline=tag == "span", color="currentColor")
        label = f'role="img" aria-label="{html.escape(source)}"'
        baseline = f'style="vertical-align: {drawn.getyofst() - 1:.1f}px"'  # it has a margin of 1
        svg = drawn.svg().replace("<svg", f"<svg {label} {baseline}", 1)
        return f'<{tag} class="formula">{svg}</{tag}>'

    return _FORMULA.sub(typeset, content)
