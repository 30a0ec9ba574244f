import pytest

import nodecontrol as nc
from nodecontrol.network.cycle import green_windows
from tests.benchmarks.utdf_city import generate
from tests.formats.samples import faults
from tests.formats.utdf_files import counted, crossroads, group, write


def turns(scenario, node="1"):
    return {m.label: m for m in scenario.movements if scenario.graph.link[m.from_link].to_node == node}


def foes(scenario, label):
    labels = {movement.move: movement.label for movement in scenario.movements}
    return {labels[move] for move in turns(scenario)[label].yields_to}


def stages(scenario, label):
    """Return the stages in which a turn is protected, and those in which it is permitted."""
    move, own = turns(scenario)[label].move, scenario.signals[0].stages
    return tuple(
        "".join(s.name for s in own if move in getattr(s, kind)) for kind in ("protected", "permitted")
    )


def steady_flows(scenario):
    """Push the demand through the shares until it settles, and return the flow of each turn."""
    flows = {}
    for _ in range(300):
        inflow = {link: profile.values[0] for link, profile in scenario.demand_vph.items()}
        for (_, link), flow in flows.items():
            inflow[link] = inflow.get(link, 0) + flow
        flows = {
            move: inflow.get(move[0], 0) * share.values[0] for move, share in scenario.turn_shares.items()
        }
    return {(scenario.graph.link[m.from_link].to_node, m.label): flows[m.move] for m in scenario.movements}


def simulated_flows(scenario):
    flows = nc.simulate(scenario).movements()["flow_vph"]
    return {(scenario.graph.link[m.from_link].to_node, m.label): flows[m.move] for m in scenario.movements}


def warnings(scenario):
    return "\n".join(note for note in scenario.notes if note.startswith("Warning: "))


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return generate(tmp_path_factory.mktemp("utdf") / "city.csv", 16)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "utdf.csv"


@pytest.mark.parametrize(("metric", "metre", "kph"), [(1, 1, 1), (0, 0.3048, 1.609344)])
def test_lanes_bays_and_flows_in_either_unit(file, metric, metre, kph):
    changes = {"NBL": {"Storage": 80, "StLanes": 1, "SatFlow": 1770}, "NBT": {"Lanes": 2, "SatFlow": "*3500"}}
    changes["NBR"] = {"PHF": 0.8, "Growth": 120}
    scenario = nc.read_scenario(crossroads(file, changes, metric=metric))
    link, own = scenario.graph.link["2-1"], turns(scenario)
    assert (link.kind, link.lanes) == ("street", 2)
    assert (link.length_m, link.free_speed_kph) == pytest.approx((300 * metre, 40 * kph))
    assert scenario.nodes["2-1 start"] == pytest.approx((0, -300 * metre))
    found = [(own[k].to_link, own[k].lanes, own[k].saturation_vphpl) for k in ("NBL", "NBT", "NBR")]
    assert found == [("1-4", (1,), 1770), ("1-3", (2, 3), 1750), ("1-5", (3,), 1750)]
    assert (own["NBL"].bay_m, own["NBT"].bay_m) == (pytest.approx(80 * metre), None)
    assert steady_flows(scenario)["1", "NBR"] == pytest.approx(90)
    assert not warnings(scenario)


def test_a_storage_length_without_storage_lanes_is_no_bay(file):
    scenario = nc.read_scenario(
        crossroads(file, {"NBL": {"Storage": 30, "StLanes": 0}, "SBL": {"Storage": 30}})
    )
    assert [turns(scenario)[label].bay_m for label in ("NBL", "SBL")] == [None, 30]
    assert [scenario.graph.link[name].lanes for name in ("2-1", "3-1")] == [2, 1]


def test_phases_above_eight_take_the_usual_rings_and_barriers(file):
    phases = {f"D{k}": {"MaxGreen": 16, "Yellow": 4} for k in (2, 4, 7, 8)}
    text = crossroads(file, phases=phases).read_text()
    file.write_text(text.replace("D7,D8", "D11,D13"))
    found = [(s.name, s.barrier, s.ring) for s in nc.read_scenario(file).signals[0].stages]
    assert found == [("2", 1, 1), ("4", 2, 1), ("13", 3, 2), ("11", 4, 1)]


def test_what_a_signal_cannot_keep_is_said(file):
    scenario = nc.read_scenario(crossroads(file, {"NBT": {"Lost Time Adjust": -6}}))
    assert "far from that of NBT, NBR." in warnings(scenario)
    assert any("a new one cannot be written back" in note for note in scenario.notes)


def test_a_record_is_found_however_it_is_typed_or_else_missed_aloud(file):
    clean, text = nc.read_scenario(crossroads(file)), file.read_text()
    file.write_text(text.replace("Lanes,2,", "LANES.,2,"))
    assert nc.read_scenario(file) == clean
    file.write_text(text.replace("Lanes,2,", "Lnaes,2,"))
    assert "node 2: [Links] gives SB no Lanes; one is assumed." in warnings(nc.read_scenario(file))
    file.write_text(text.replace("X,Y\n", "X,Y\n" + "".join(f"{k},1,0,0\n" for k in range(9, 20_009))))
    assert "over 20,000 nodes" in faults(nc.read_scenario, file)[0]


def test_shared_lanes_and_u_turns(file):
    changes = {"NBT": {"Lanes": 2, "Shared": 3}, "NBU": group(2, 2, 0, 10), "NBL": {"Shared": 1}}
    changes |= {"EBL": {"Lanes": 0, "PermPhase1": ""}, "EBT": {"Shared": 3}}
    scenario = nc.read_scenario(crossroads(file, changes))
    lanes = {label: movement.lanes for label, movement in turns(scenario).items()}
    assert [lanes[k] for k in ("NBU", "NBL", "NBT", "NBR")] == [(1,), (1, 2), (2, 3), (3,)]
    assert [lanes[k] for k in ("EBL", "EBT", "EBR")] == [(1,)] * 3
    assert (stages(scenario, "NBU"), foes(scenario, "NBU")) == (("", "2"), {"SBT"})
    assert (stages(scenario, "EBL"), foes(scenario, "EBL")) == (("", "4"), {"WBT", "WBR"})


def test_protected_permitted_and_right_turn_on_red(file):
    phases = {f"D{k}": {"MaxGreen": 16, "Yellow": 3, "AllRed": 1} for k in (1, 2, 4)}
    changes = {"SBL": {"Phase1": 1}, "NBR": {"Allow RTOR": 1}, "EBR": {"Lanes": 1, "PermPhase1": -1}}
    changes |= {"WBR": {"Lanes": 1, "PermPhase1": 4}, "NBT": {"Lost Time Adjust": -1}}
    scenario = nc.read_scenario(crossroads(file, changes, phases=phases))
    assert (stages(scenario, "SBL"), foes(scenario, "SBL")) == (("1", "2"), {"NBT", "NBR"})
    assert (stages(scenario, "NBR"), foes(scenario, "NBR")) == (("2", "14"), {"EBT", "SBL"})
    assert (stages(scenario, "SBR"), stages(scenario, "WBR"), stages(scenario, "EBR")) == (
        ("2", ""),
        ("4", ""),
        ("", ""),
    )
    signal = scenario.signals[0]
    assert (signal.start_lost_s, signal.end_gain_s) == (2, round(2 + 360 / 1580, 2))
    (green,) = (w for w in green_windows(signal)[turns(scenario)["NBR"].move] if not w.permitted)
    assert green.end @ [16, 16, 16, 1] == pytest.approx(36 + signal.end_gain_s)


@pytest.mark.parametrize(("point", "after_s"), [(0, 20), (1, 36), (2, 40), (3, 10), (4, 25)])
def test_each_offset_reference(file, point, after_s):
    """Phase 6 is green from 10 s and phase 2 from 20 s, both until 36 s."""
    greens = {1: 16, 2: 16, 4: 26, 5: 6, 6: 26}
    phases = {
        f"D{k}": {"MaxGreen": g, "Yellow": 3, "AllRed": 1, "DontWalk": 11 * (k == 2)}
        for k, g in greens.items()
    }
    plan = {"Cycle Length": 70, "Referenced To": point, "Reference Phase": 206, "Offset": 15}
    (signal,) = nc.read_scenario(crossroads(file, plan=plan, phases=phases)).signals
    assert (signal.cycle_s, signal.offset_s) == (70, (15 - after_s) % 70)


def test_a_lagging_phase_and_minimum_greens(file):
    spans = {1: (55, 10), 2: (25, 55), 4: (10, 25), 6: (25, 10)}
    phases = {
        f"D{k}": {"MaxGreen": 9, "Start": a, "End": b, "Yellow": 4, "MinGreen": 5}
        for k, (a, b) in spans.items()
    }
    phases["D4"] |= {"Walk": 7, "DontWalk": 11}
    phases["D2"] |= {"MinSplit": 20}
    scenario = nc.read_scenario(crossroads(file, phases=phases))
    found = [(s.name, s.ring, s.barrier, s.green_s, s.min_green_s) for s in scenario.signals[0].stages]
    assert found == [("2", 1, 1, 26, 16), ("1", 1, 1, 11, 5), ("6", 2, 1, 41, 5), ("4", 1, 2, 11, 5)]
    assert scenario.signals[0].offset_s == 25
    assert any("in every cycle: 7 s in stage 4 of 1" in line for line in nc.check(scenario).warnings)


def test_stop_signs_and_roundabouts(file):
    stops = {label: {"SignControl": 1} for label in ("EBT", "WBT")}
    scenario = nc.read_scenario(crossroads(file, stops, kind=3))
    assert [foes(scenario, label) for label in ("NBT", "NBL", "EBR")] == [set(), {"SBT", "SBR"}, {"SBT"}]
    assert foes(scenario, "EBT") == {"NBL", "NBT", "NBR", "SBL", "SBT"}
    assert (turns(scenario)["EBL"].critical_gap_s, scenario.signals, scenario.resources) == (7.1, (), ())
    assert foes(nc.read_scenario(crossroads(file, kind=4)), "NBT") == {"EBT", "EBL", "SBL"}

    stops = {way + "T": {"SignControl": 1, "Volume": 900} for way in ("NB", "SB", "EB", "WB")}
    served = sum(simulated_flows(nc.read_scenario(crossroads(file, stops, kind=3))).values())
    assert served == pytest.approx(3600, rel=0.1)  # two lanes abreast, at 900 veh/h each on its own approach


def arterial(file, volumes=(400, 700), **plan):
    """Signals 1 and 2 on one controller. Between them lie a bend and a junction without volumes."""
    nodes = {1: (0, 0, 0), 6: (2, 300, 0), 7: (3, 600, 0), 2: (0, 900, 0)}
    nodes |= {3: (1, -300, 0), 4: (1, 1200, 0), 5: (1, -200, -200), 8: (1, 600, 300)}
    streets = [(a, b, "EB", 2, 2) for a, b in ((3, 1), (1, 6), (6, 7), (7, 2), (2, 4))]
    streets += [(5, 1, "NE", 1, 0), (8, 7, "SB", 1, 1)]
    lanes = {
        1: {"EBT": group(3, 6, 2, volumes[0], Phase1=2), "WBT": group(6, 3, 2, 200, Phase1=2)},
        7: {"EBT": group(6, 2, 2, 0), "WBT": group(2, 6, 2, 0), "SBR": group(8, 6, 1, 0, SignControl=1)},
        2: {"EBT": group(7, 4, 2, volumes[1], Phase1=2, Phase2=4), "WBT": group(4, 7, 2, 500, Phase1=2)},
    }
    lanes[1] |= {"NEL2": group(5, 3, 1, 30, Phase1=4), "NER": group(5, 6, 1, 100, Phase1=4)}
    phases = {1: {f"D{k}": {"MaxGreen": 26, "Yellow": 4} for k in (2, 4)}}
    return write(file, nodes, streets, lanes, {1: {"Node 0": 1, "Node 1": 2, "Node 2": 0} | plan}, phases)


def test_bends_diagonals_one_controller_and_unbalanced_counts(file):
    scenario = nc.read_scenario(arterial(file, ControlType=3))
    (signal,) = scenario.signals
    assert {scenario.graph.link[source].to_node for source, _ in signal.moves} == {"1", "2"}
    assert "1-5" not in scenario.graph.link  # one way
    expected = {("1", "EBT"): 400, ("1", "WBT"): 200, ("1", "NEL2"): 30, ("1", "NER"): 100}
    expected |= {("2", "EBT"): 700, ("2", "WBT"): 500}
    for flows, tolerance in ((steady_flows(scenario), 1e-9), (simulated_flows(scenario), 0.02)):
        assert {key: flows[key] for key in expected} == pytest.approx(expected, rel=tolerance)
    notes = " ".join(scenario.notes)
    assert all(words in notes for words in ("2-7 -300, 1-6 +200", "without volumes: 7.", "gap out"))


def test_an_implausible_count_does_not_starve_the_next_junction(file):
    scenario = nc.read_scenario(arterial(file, (9000, 700)))
    assert "node 1: EBT has a volume of 9,000 veh/h, which is implausible" in warnings(scenario)
    assert simulated_flows(scenario)["2", "EBT"] == pytest.approx(700, rel=0.02)


def test_every_junction_of_a_city_keeps_its_counts(city, tmp_path):
    scenario = nc.read_scenario(city)
    assert steady_flows(scenario) == pytest.approx(counted(city))
    assert not warnings(scenario)
    nc.write_scenario(scenario, tmp_path, units="us")
    assert nc.read_scenario(tmp_path) == scenario


def test_picking_signals(city):
    picked = ["1", "2", "3", "6", "16"]
    scenario = nc.read_utdf(city, signals=map(int, picked))
    assert [signal.timing for signal in scenario.signals] == [
        signal.timing for signal in nc.read_utdf(city).signals if signal.name in picked
    ]
    flows, counts = steady_flows(scenario), counted(city)
    assert flows == pytest.approx({key: counts[key] for key in flows})
    assert {key for key in counts if key[0] in picked} <= flows.keys()
    assert "there is no signal 99. Pick from 1, 2," in faults(nc.read_utdf, city, signals=["1", "99"])[0]


def test_picking_keeps_the_street_between(file):
    scenario = nc.read_utdf(arterial(file), signals=[2])
    assert [link.name for link in scenario.graph.next("6-7")].count("7-2") == 1
    assert scenario == nc.read_utdf(file)


def test_faults_name_the_row_record_and_column(file):
    crossroads(file, {"NBT": {"Volume": "many"}, "SBL": {"PHF": 92}, "EBT": {"Dest Node": 9}})
    rows = {line.split(",")[0]: k for k, line in enumerate(file.read_text().splitlines(), 1)}
    assert [fault.split(";")[0] for fault in faults(nc.read_scenario, file)] == [
        f"utdf.csv, row {rows['Dest Node']} (node 1): EBT Dest Node is 9",
        f"utdf.csv, row {rows['Volume']} (node 1): NBT Volume is 'many'",
        f"utdf.csv, row {rows['PHF']} (node 1): SBL PHF is 92",
    ]
    text = crossroads(file).read_text()
    for changed, words in (
        (text.replace("ION,8", "ION,6"), "only version 8"),
        (text.split("[Ph")[0], "[Phases]"),
    ):
        file.write_text(changed)
        assert words in faults(nc.read_scenario, file)[0]


def test_the_reference_arterial(reference_data):
    path = reference_data / "utdf" / "bullhead_UTDF.csv"
    scenario, counts = nc.read_scenario(path, forecast=True), counted(path)
    assert [round(s.cycle_s, 1) for s in scenario.signals] == [73.2, 70.3, 57.1, 45, 76.5, 65.4, 68.2, 60.5]
    assert scenario.notes[0].startswith("Warning: node 39: NBT has a volume of 7,732 veh/h")
    assert "Offset" not in warnings(scenario)
    assert steady_flows(scenario) == pytest.approx(counts)

    # Node 39 cannot be served at all. Nodes 78 and 82 can, with more green for the main road.
    plan = nc.Plan(timings={"78": nc.Timing((6.5, 28, 38.5, 18, 18.8)), "82": nc.Timing((8, 44, 56, 22))})
    flows = nc.simulate(scenario, plan).movements()["flow_vph"]
    for movement in scenario.movements:
        if (node := scenario.graph.link[movement.from_link].to_node) != "39":
            assert flows[movement.move] == pytest.approx(counts[node, movement.label], rel=0.02), node
