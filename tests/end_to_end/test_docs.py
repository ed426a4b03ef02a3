"""The manual's commands and code run as shown, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import hpcva
from hpcva.cli.main import dispatch
from tests.support import ENVIRONMENT, INPUTS, ROOT, command_line

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_line(words):
    """In this process where it can be: starting Python would take longer than most commands."""
    if words[0] == "mpirun":
        line = command_line(*words[words.index("hpcva") + 1 :], ranks=min(int(words[2]), 2))
        return subprocess.run(
            line, env=ENVIRONMENT, stdin=subprocess.DEVNULL, timeout=120
        ).returncode
    return dispatch(words[words.index("hpcva") + 1 :])


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("^```(sh|python)$", p.read_text(), re.M)],
    ids=lambda p: p.name,
)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capfd, request):
    if page.name != "README.md":
        request.getfixturevalue("few_pairs")
        request.getfixturevalue("few_draws")
        request.getfixturevalue("rough_figures")
    shutil.copytree(INPUTS, tmp_path / "inputs")
    monkeypatch.chdir(tmp_path)
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        elif language == "sh":
            for line in text.splitlines():
                assert run_line(shlex.split(line, comments=True)) == 0, line
        elif language == "text":  # a verdict: its first item is the answer, on any machine
            answer = re.split("\n[-!] ", text)[0]
            assert " ".join(answer.split()) in " ".join(capfd.readouterr().out.split())


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert not [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for name in re.findall(r"(?<![-/\w])(?:inputs|tools|jobs)/[\w/*.]+\w", text):
        assert list(ROOT.glob(name)), name


@pytest.mark.parametrize(
    "path",
    sorted({*INPUTS.rglob("*.toml")} - {*INPUTS.glob("parts/*"), *INPUTS.glob("questions/*")}),
    ids=lambda path: str(path.relative_to(INPUTS)),
)
def test_every_shipped_input_is_valid(path, request):
    if path.stem.startswith(("italy", "nyc", "flu", "rt")):
        request.getfixturevalue("public_data")
    fewer = {"study.subsets": ["R", "icu"]} if path.stem.startswith("measurements") else {}
    if path.stem.startswith("flu_"):  # each date's vintage is read
        fewer = {"backtest.every": 49}
    assert hpcva.load(path, fewer).name == path.stem
