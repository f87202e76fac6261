"""How Sphinx builds the site, from the Markdown pages, the docstrings and the examples."""

import os
import tempfile
from pathlib import Path

project = html_title = "gmrf_enkf"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["templates"]
exclude_patterns = ["templates"]
suppress_warnings = ["config.cache"]  # The gallery's settings hold a function, which Sphinx cannot cache.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_include_source, plot_html_show_formats, plot_html_show_source_link, plot_formats = True, False, False, ["png"]


def arguments(settings, script):
    """An example's own copy of its figure, and any files that it writes, go to a scratch folder."""
    source, scratch = Path(script["src_file"]).read_text("utf-8"), tempfile.mkdtemp()
    places = {"--figure": os.path.join(scratch, "figure.png"), "--folder": scratch}
    return [word for option, place in places.items() if option in source for word in (option, place)]


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/examples",
    "filename_pattern": r"^(?!.*dask_cluster)",  # A cluster's processes cannot start from inside Sphinx.
    "reset_argv": arguments,
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "ExampleTitleSortKey",
}


def draw_examples(app, what, name, thing, options, lines):
    """The example of each picture is run, and shown with its figure."""
    if name.startswith("gmrf_enkf.plot.") and ".. rubric:: Examples" in lines:
        first = lines.index(".. rubric:: Examples") + 2
        stop = next((i for i in range(first, len(lines)) if lines[i] == ".."), len(lines))
        lines[first:stop] = [".. plot::", "", *(f"   {line}" for line in lines[first:stop])]


def setup(app):
    app.connect("autodoc-process-docstring", draw_examples, priority=900)
