"""Sphinx's settings. The site's source is the whole repository, so a link works there as it does here."""

import logging
import re
import runpy
from pathlib import Path

from sphinx.application import Sphinx

from kalman import __version__

logging.getLogger("pytensor.configparser").disabled = True  # it logs each probe of its settings

project, release = "bayessir", __version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/site/*.md", "docs/site/*.rst", "reports/**.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"bayessir {release}"
html_show_copyright = html_copy_source = False
smartquotes = False  # it would turn the two hyphens of a flag into a dash
myst_heading_anchors = 4
myst_enable_extensions = ["deflist"]
default_role = "py:obj"
add_module_names = False
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False

_GENERATED = [f"docs/site/{name}" for name in ("commands", "bayessir", "comparisons", "kalman")]
# A public class has further members, which serve the packages themselves.
_PUBLIC_MEMBERS = {
    *("with_parameters", "priors", "state_names", "stream_names", "state_space"),
    *("truth", "metrics", "write_report", "outbreaks", "quantiles", "dist"),
}


def _toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:" + f"\n:caption: {caption}" * bool(caption)
    return "\n```{toctree}\n" + options + "\n\n" + "\n".join(pages) + "\n```\n"


def _add_generated_text(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's four groups of pages are the site's menu, and the parser writes the commands' page."""
    if name == "README":
        for group, links in re.findall(
            r"^- \*\*(.+?):\*\*(.+?)(?=^\S|\Z)", source[0], re.MULTILINE | re.DOTALL
        ):
            pages = re.findall(r"\]\(([\w/-]+)\.md\)", links)
            source[0] += _toctree(_GENERATED * (group == "Reference") + pages, group)
    elif name == "docs/site/commands":
        source[0] += "\n" + runpy.run_path(str(Path(__file__).with_name("command_pages.py")))["commands"]()
    elif name == "reports/README":
        source[0] += _toctree(re.findall(r"\]\(([\w/-]+)\.md\)", source[0]))


def _is_internal(app: Sphinx, what: str, name: str, member: object, skip: bool, options: object) -> bool:
    return skip or (what == "class" and name not in _PUBLIC_MEMBERS)


def _without_private_fields(
    app: Sphinx,
    what: str,
    name: str,
    member: object,
    options: object,
    signature: str | None,
    returns: str | None,
) -> tuple[str | None, str | None]:
    return signature and re.sub(r", _\w+: .*", ")", signature).replace("<factory>", "..."), returns


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_generated_text)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-signature", _without_private_fields)
