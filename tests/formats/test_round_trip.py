import dataclasses
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nodecontrol as nc
from nodecontrol.formats import schema
from nodecontrol.formats.scenarios import scenario_files
from tests.formats.samples import everything, faults, folder, whole_plan

HERE = Path(__file__).parent
AWKWARD = [
    '<b>&"',
    "=1+1",
    "a>b",
    "a:b",
    ">",
    "a; b",
    " a",
    "a ",
    "007",
    "7",
    "NA",
    "time",
    "date",
    "note",
    "#1",
]
AWKWARD += [
    '"a"',
    "'=1",
    "'",
    "-1",
    "none",
    "A",
    "a",
    "é",
    "e\u0301",
    "a\nb",
    "a,b",
    "\\",
    "\ud800",
    '="1"',
    "a\tb",
]


@pytest.mark.parametrize("units", ["metric", "us"])
def test_every_field_reads_back_exactly(tmp_path, units):
    for k, scenario in enumerate([everything(), nc.grid(3, 2, 500, cycle_s=70), nc.corridor([500], 100)]):
        nc.write_scenario(scenario, tmp_path / str(k), units=units)
        assert nc.read_scenario(tmp_path / str(k)) == scenario


def test_the_schema_has_a_column_for_every_field():
    for table in schema.SCENARIO_RECORDS:
        if table.item:
            fields = {field.name for field in dataclasses.fields(table.item)} - {"stages", "crossings"}
            assert fields <= {column.field for column in table.columns}


def test_names_may_hold_any_character(tmp_path):
    rng = random.Random(1)
    for _ in range(120):
        made = ["".join(rng.choices("a>:;\" \\'=#,", k=rng.randint(1, 5))) for _ in range(12)]
        *names, word, signal = rng.sample([n for n in dict.fromkeys(AWKWARD + made) if n.strip()], 8)
        scenario, plan = everything(names, word, signal), whole_plan(names, word, signal)
        nc.write_scenario(scenario, tmp_path / "s", overwrite=True)
        nc.write_plan(plan, tmp_path / "p", scenario=scenario, overwrite=True)
        assert nc.read_scenario(tmp_path / "s") == scenario
        assert nc.read_plan(tmp_path / "p", scenario=scenario) == plan == nc.read_plan(tmp_path / "p")


def test_a_formula_stays_text(tmp_path):
    nc.write_scenario(everything(("=1+1", "@a", "+b", "-c", "x;=2", "y"), "=cmd", "=s"), tmp_path)
    for file in tmp_path.iterdir():
        assert not re.search(r'(^|,)"?([=@+]|-c)', file.read_text(encoding="utf-8-sig"), re.MULTILINE)


def test_any_length_and_time_reads_back(tmp_path):
    rng = random.Random(2)
    demand = {rng.uniform(0, 3e5): rng.uniform(0, 5000) for _ in range(200)}
    scenario = nc.corridor([10 ** rng.uniform(-9, 6) for _ in range(300)], demand)
    for k, window in enumerate([scenario, scenario.replace(start=0, end=min(demand) / 2)]):
        nc.write_scenario(window, tmp_path / str(k), units="us")
        assert nc.read_scenario(tmp_path / str(k)) == window


def test_us_units_are_exact_and_keep_their_digits(tmp_path):
    links = "link,from_node,to_node,length_mi,free_speed_mph,jam_density_vpmpl\na,n0,n1,0.24092,65,160.9344\n"
    scenario = nc.read_scenario(
        folder(tmp_path / "a", links=links, demand_vph="time,a\n7:00,1", exit_fractions=None)
    )
    assert (scenario.links[0].free_speed_kph, scenario.links[0].jam_density_vpkmpl) == (104.60736, 100)
    nc.write_scenario(scenario, tmp_path / "b", units="us")
    assert (tmp_path / "b" / "links.csv").read_text() == links


def test_tables_are_replaced_only_on_request_and_none_goes_stale(tmp_path):
    nc.write_scenario(everything(), tmp_path)
    (tmp_path / "links.csv").rename(tmp_path / "Links.tsv")
    (tmp_path / "README.txt").write_text("mine")
    small = nc.corridor([500], 100)
    assert "overwrite=True" in faults(nc.write_scenario, small, tmp_path)[0]
    assert nc.read_scenario(tmp_path) == everything()
    written = nc.write_scenario(small, tmp_path, overwrite=True)
    assert nc.read_scenario(tmp_path) == small
    assert sorted(written) == scenario_files(tmp_path)
    assert (tmp_path / "README.txt").read_text() == "mine"


def test_version_1_files_still_read():
    """The files are frozen: a change of format must keep reading them."""
    scenario = nc.read_scenario(HERE / "version1" / "scenario")
    assert scenario == everything()
    assert nc.read_plan(HERE / "version1" / "plan", scenario=scenario) == whole_plan()


def test_the_reference_freeway(reference_data, tmp_path):
    scenario = nc.read_scenario(reference_data / "i80")
    kinds = [link.kind for link in scenario.links]
    assert (kinds.count("on_ramp"), kinds.count("off_ramp")) == (21, 20)
    assert (scenario.start, scenario.end, scenario.notes) == (0, 86400, ())
    assert scenario.demand_vph["entry"].at(300) == 2011
    nc.write_scenario(scenario, tmp_path)
    assert nc.read_scenario(tmp_path) == scenario


def test_the_manual_lists_every_column():
    sections = re.split(
        r"^#+ ", (HERE.parents[1] / "docs" / "formats.md").read_text("utf-8"), flags=re.MULTILINE
    )
    for table in (*schema.SCENARIO_RECORDS, schema.TIMING):
        (section,) = (text for text in sections if f"{table.name}.csv" in text.partition("\n")[0])
        for column in table.columns:
            assert f"`{column.header(column.unit('metric'))}`" in section, (table.name, column.name)
    manual = "".join(sections)
    assert all(f"`{name}`" in manual for name in schema.SETTING_NAMES)
    assert all(f"{name}.csv" in manual for name in (*schema.SCENARIO_TABLES, *schema.PLAN_TABLES))
    assert all(f"`{unit}`" in manual for unit in (*schema.LENGTH, *schema.SPEED, *schema.DENSITY))


def test_reading_loads_no_heavy_library(tmp_path):
    code = (
        "import sys, nodecontrol as nc; nc.read_plan; nc.read_scenario(sys.argv[1]);"
        "print(*{'pandas', 'openpyxl', 'casadi'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code, folder(tmp_path)]).strip()
