"""The manual's code runs as it is written, and its links and names are real."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import nodecontrol as nc
from nodecontrol.cli.main import app
from tests.benchmarks.utdf_city import generate
from tests.sumo.junctions import Case, crossroads
from tests.sumo.motorways import motorway

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page):
    return re.findall(
        r"^```(python|sh|csv)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def provide_the_readers_files(page, folder):
    text = page.read_text(encoding="utf-8")
    if "city.csv" in text:
        generate(folder / "city.csv", signals=4)
    if "motorway.sumocfg" in text:
        motorway(folder, 1500, 400, end_s=120).rename(folder / "motorway.sumocfg")
    if "city.sumocfg" in text:
        case = Case(green_s=20, turning=0.1, opposing_vphpl=300, demand_vphpl=450)
        crossroads(folder, [case], 200).rename(folder / "city.sumocfg")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    provide_the_readers_files(page, tmp_path)
    names = {"__name__": "page"}
    for language, code in blocks(page):
        if language == "csv":
            Path("junction.csv").write_text(code)
            assert nc.read_scenario("junction.csv").signals
        elif language == "python":
            if named := re.match(r"# (\w+\.py)\n", code):
                Path(named[1]).write_text(code)
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("nodecontrol "):
                    result = CliRunner().invoke(
                        app, shlex.split(line, comments=True)[1:], catch_exceptions=False
                    )
                    assert result.exit_code == 0, f"{line}\n{result.stderr}"


# The tests of `design_network` run its examples, and check what they show.
@pytest.mark.parametrize(
    "example", [e for e in EXAMPLES if not e.name.startswith("network_")], ids=lambda example: example.name
)
def test_an_example_runs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_every_public_name_exists_and_is_listed():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(nc.__all__) <= listed
    assert all(getattr(nc, name).__doc__ for name in nc.__all__)
