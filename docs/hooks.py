"""What MkDocs does for this site beyond its plugins.

The pages are written to be read in the repository too. So they link to notebooks and examples
where those lie, and this brings them into the site. Equations become MathML, which needs no script.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parent.parent
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """Add the notebooks with their stored output, and the files that pages link to."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **found["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    for path in [ROOT / "CITATION.cff", *ROOT.glob("fitting/*/*.toml"), *ROOT.glob("fitting/*.py")]:
        name = f"{path.relative_to(ROOT).as_posix()}.txt"
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Point the links that leave docs/ at what `on_files` added."""
    folder = posixpath.dirname(page.file.src_uri)

    def inside(match):
        target = posixpath.normpath(posixpath.join(folder, match[1]))
        if not target.startswith("../"):
            return match[0]
        name = (
            target[3:].replace(".ipynb", ".md")
            if target.endswith(".ipynb")
            else f"{target[3:]}.txt"
        )
        return f"]({posixpath.relpath(name, folder or '.')})"

    return re.sub(r"\]\((\.\./[^)#]+)\)", inside, markdown)


def on_page_content(content, page, **_):
    """Typeset the equations, and refuse one with a command that is not known."""

    def typeset(match):
        mathml = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        if "\\" in mathml:
            raise PluginError(f"{page.file.src_uri}: cannot typeset {match[2]}")
        return (
            mathml
            if match[1] == "span"
            else f'<div style="overflow-x:auto;margin:1em 0">{mathml}</div>'
        )

    return EQUATION.sub(typeset, content)
