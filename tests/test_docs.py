"""The README, the docs and the notebooks run as they are written."""

import re
import shlex
from pathlib import Path
from types import ModuleType

import nbformat
import pytest
from nbclient import NotebookClient

import pcdl
from pcdl.app import cli
from pcdl.app.config.configs import SHIPPED, get_config, parse_value
from pcdl.app.config.conflicts import check_training
from pcdl.app.config.keys import KEYS
from pcdl.app.config.resolve import resolve

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def shrunk(tmp_path, monkeypatch, tiny):
    """`pcdl.train` at the size whose programs other tests compile too, with no figures."""
    train = pcdl.train

    def train_small(config, workdir, **options):
        small = tiny({"model.flow": config.model.flow})
        small.physics, small.time = config.physics, config.time
        small.grid.centring = config.grid.centring
        if config.inputs.file or "inputs" in options:
            small.grid, small.inputs = config.grid, config.inputs
        small.inputs.kind, small.model.network = config.inputs.kind, config.model.network
        return train(small, workdir, **options)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pcdl, "train", train_small)
    monkeypatch.setattr("pcdl.report.run.write_report", lambda *_: None)


def shortened(code):
    """A loop of an example's own takes two steps."""
    return re.sub(r"^steps = \d+", "steps = 2", code, flags=re.MULTILINE)


@pytest.mark.docs
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, shrunk):
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(shortened(block), names)
    assert "pcdl" in names


def test_commands_have_real_flags_and_valid_configs(monkeypatch):
    monkeypatch.chdir(ROOT)
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"^(?:python run\.py|srun pcdl|pcdl) (.*)", text, re.MULTILINE)
    assert len(lines) > 15
    for line in lines:
        flags = cli.parse(shlex.split(line, comments=True))
        if getattr(flags, "config", None):
            overrides = {key: parse_value(key, text) for key, text in flags.overrides.items()}
            if not (config := resolve(get_config(flags.config, overrides))).physics.aquifer:
                check_training(config)


def test_the_reference_gives_every_key_with_its_default_and_every_config():
    text = (ROOT / "docs" / "config.md").read_text()
    table = text.partition("## Keys")[2].partition("## Limits")[0]
    rows = dict(re.findall(r"^\| `([\w.]+)` \| (.*?) ?\|", table, re.MULTILINE))
    assert list(rows) == list(KEYS)
    for key, (default, _) in KEYS.items():
        assert key == "physics.boundary" or rows[key] == (
            f"`{default}`" * (default not in ("", None, ()))
        )
    assert all(f"`{path.stem}`" in text for path in SHIPPED.glob("[a-z]*.py"))


def public_names(module):
    for name in getattr(module, "__all__", ()):
        yield f"{module.__name__.rpartition('.')[2]}.{name}"
        if isinstance(member := getattr(module, name), ModuleType):
            yield from public_names(member)


def test_the_api_page_describes_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    listed = re.findall(r"^\| `([\w.]+)` \| \S", text, re.MULTILINE)
    assert not set(public_names(pcdl)) - set(listed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower().replace("-", " ")


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)\)", (ROOT / "docs" / "index.md").read_text()))
    assert listed == {page.name for page in PAGES} - {"README.md", "index.md"}


def plots(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return sum("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.docs
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_as_they_are(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert plots(notebook) == saved > 0
