"""The manual as a site. From the top of the repository::

    sphinx-build -W -c docs . build/site

The source folder is the repository itself, so a relative link leads to the same page on the site
as on GitHub, and the README is the front page.
"""

import shutil
from pathlib import Path

import bayes_me

#: The sidebar. Every page must be here, or below a page that is.
CONTENTS = {
    "Getting started": [
        "docs/errors-explained",
        "docs/tutorial",
        "docs/choosing",
        "docs/glossary",
    ],
    "Your data and its errors": [
        "docs/data",
        "docs/files",
        "docs/measurement-error",
        "docs/misclassification",
        "docs/real-covariates",
    ],
    "The models": ["docs/glmm", "docs/poisson-ar", "docs/ordinal", "docs/random-effects"],
    "The Bayesian workflow": ["docs/priors", "docs/arviz", "docs/pymc"],
    "From a fit to a paper": [
        "docs/after-the-fit",
        "docs/inference",
        "docs/warnings",
        "docs/studies",
        "docs/reporting",
    ],
    "Notebooks": ["notebooks/*"],
    "From other software": ["docs/lme4", "docs/brms", "docs/mgee2"],
    "Reference": ["docs/reference/index", "docs/interface", "docs/command-line", "docs/references"],
    "Behind the package": ["models/README", "docs/performance", "docs/architecture"],
}
#: The pages that the sidebar has below another.
BELOW = {
    "models/README": ["models/*/README"],
    **{f"models/{x}/README": [f"models/{x}/tables"] for x in ("glmm", "ordinal", "poisson_ar")},
}
#: Members that serve the package's other parts, though their names have no underscore. The
#: reference shows every other member, and tests/test_docstrings.py checks those.
INTERNAL = [
    "key",
    "page",
    "plain",
    "post_fit",
    "prepared",
    "replicates",
    "require_likelihood",
    "trouble",
]

project = "bayes_me"
version = release = bayes_me.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "models/**.md",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build"]  # so that no environment is searched
nitpicky = True
nitpick_ignore = [("py:exc", "ImportError")]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False  # "$5 to $10" is no equation
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True

highlight_language = "text"  # for the equations in docstrings
default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 88
autodoc_default_options = {"members": True, "exclude-members": ", ".join(INTERNAL)}
autodoc_inherit_docstrings = False
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False  # keeps "sd, variance" as one entry
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"bayes_me {version}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_js_files = ["mathml.js"]
html_copy_source = False
html_show_copyright = False

# Browsers lay out MathML themselves, so nothing is fetched: KaTeX's own stylesheet and fonts would
# come from another site.
katex_options = 'output: "mathml"'
katex_css_path = "mathml.css"


def toctree(pages, caption=""):
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "", "```{toctree}", *options, *(f"/{page}" for page in pages), "```", ""])


def add_contents(app, page, source):
    """The tables of contents join the pages here, because GitHub would show them as code."""
    if page == root_doc:
        source[0] += "".join(toctree(pages, caption) for caption, pages in CONTENTS.items())
        # GitHub lists a folder. The site has no such page, but has the notebooks in its sidebar.
        source[0] = source[0].replace("](notebooks)", "](notebooks/1_quick_start.ipynb)")
    elif page in BELOW:
        source[0] += toctree(BELOW[page])


def keep_first_line(app, kind, name, value, options, lines):
    """Napoleon takes what precedes a property's first colon for its type, so give it none."""
    if kind in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def find_in_any_module(app, env, node, content):
    """Let a docstring write `GLMM` for `bayes_me.GLMM`, whatever its own module."""
    if node["refdomain"] != "py":
        return None
    node["refspecific"] = True
    arguments = node["refdoc"], app.builder, node["reftype"], node["reftarget"]
    return env.get_domain("py").resolve_xref(env, *arguments, node, content)


def write_index(app, error):
    """A web server opens index.html."""
    front = Path(app.outdir, f"{root_doc}.html")
    if error is None and front.exists():
        shutil.copyfile(front, front.with_name("index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_first_line, priority=400)
    app.connect("missing-reference", find_in_any_module)
    app.connect("build-finished", write_index)
