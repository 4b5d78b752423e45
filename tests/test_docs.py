"""The manual's examples run, its links lead somewhere, and it names every option."""

import re
import shlex
from pathlib import Path

import click
import pytest

from emstream_cli.main import emstream
from emstream_cli.reference import reference
from tests.processes import call

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page):
    """Python blocks and emstream lines, in order. CI itself runs the lines that install and test."""
    results = []
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(block, {})
        else:
            lines = (shlex.split(line, comments=True) for line in block.splitlines())
            results += [call(*words[1:]) for words in lines if words[:1] == ["emstream"]]
    return results


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_examples(ROOT / "README.md")) >= 3


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Recommended: -k 3," in run_examples(ROOT / "docs/tutorial.md")[1].out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text())
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_reference_is_that_of_the_table():
    assert (ROOT / "docs/options.md").read_text() == reference(), "Run `make docs`."


def test_every_option_is_documented():
    manual, context = "".join(page.read_text() for page in PAGES), click.Context(emstream)
    for name in emstream.list_commands(context):
        for option in emstream.get_command(context, name).params:
            spellings = [*option.opts, *option.secondary_opts]
            assert isinstance(option, click.Argument) or any(word in manual for word in spellings), (name, spellings)


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_the_code_that_a_page_names_exists(page):
    text = (ROOT / "docs" / page).read_text()
    for name in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", text):
        assert (ROOT / name).exists() or (ROOT / "emstream" / name).exists(), name
    for file, name in re.findall(r"\| `([\w/]+\.py)` \| `(\w+)` \|", text):
        assert re.search(rf"(class|def) {name}\b", (ROOT / "emstream" / file).read_text()), (file, name)
