"""The Sphinx site, which `make docs` builds in build/docs."""

import re
from pathlib import Path
from xml.etree.ElementTree import tostring

import ziamath
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

DOCS = Path(__file__).parent
ROOT_PAGES = {"contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}
MATH_SIZE = 18  # pixels
ziamath.config.svg2 = False  # no shared glyphs, whose ids would repeat on a page
ziamath.config.precision = 2

project = html_title = "galaccel"
copyright = "2026, the galaccel developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["outputs", ".ipynb_checkpoints"]  # left by running the tutorial
html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "svg"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]  # GitHub typesets these fences too
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests execute the tutorial
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types, with units
numpydoc_show_class_members = False


def menu(readme, pages):
    """A toctree for each bold heading in the README's table of pages. Pages that it omits come last."""
    _, *parts = re.split(r"^\| \*\*(.+?)\*\* \|", readme.partition("## Documentation")[2], flags=re.MULTILINE)
    groups = {
        caption: re.findall(r"^\| \[.*?\]\(docs/([^.#]+)\.", rows, re.MULTILINE)
        for caption, rows in zip(parts[::2], parts[1::2], strict=True)
    }
    *_, last = groups.values()
    last += sorted(pages.difference(*groups.values()))
    return "\n".join(
        "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *listed, "```"])
        for caption, listed in groups.items()
    )


def write_front_page(app, docname, source):
    """The README, and a menu of every page."""
    if docname == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        for page, file_name in ROOT_PAGES.items():
            readme = readme.replace(f"]({file_name}", f"](docs/{page}.md")
        toctrees = menu(readme, app.env.found_docs - {"index"})
        readme = re.sub(r"\]\((?!docs/|https?:|#)", "](../", readme).replace("](docs/", "](")
        source[0] = f"{readme}\n{toctrees}"
    elif docname in ROOT_PAGES:
        source[0] = (DOCS.parent / ROOT_PAGES[docname]).read_text(encoding="utf-8").replace("](docs/", "](")
    else:
        for page, file_name in ROOT_PAGES.items():
            source[0] = source[0].replace(f"](../{file_name}", f"]({page}.md")


def typeset(translator, node):
    """LaTeX as SVG, which needs no network, script or font."""
    is_block, latex = isinstance(node, nodes.math_block), node.astext()
    plain = latex.replace("{aligned}", "{split}")
    if unknown := re.findall(r"\\[A-Za-z]+", convert(plain)):
        logging.getLogger(__name__).warning(f"latex2mathml does not know {unknown[0]}", location=node)
    drawn = ziamath.Latex(plain, size=MATH_SIZE, color="currentColor", inline=not is_block)
    svg = drawn.svgxml()
    _, top, _, height = map(float, svg.get("viewBox").split())
    svg.attrib |= {"role": "img", "aria-label": latex, "style": f"vertical-align: {-top - height:.1f}px"}
    html = tostring(svg, encoding="unicode")
    translator.body.append(f'<div class="equation">{html}</div>' if is_block else html)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", write_front_page)
    app.add_html_math_renderer("svg", (typeset, None), (typeset, None))
