"""Every input ends in a result or an InputError."""

import random
import re
import shutil
from pathlib import Path

import pytest

import nodecontrol as nc
from nodecontrol.design.templates import write_template
from nodecontrol.formats.utdf.writer import utdf_with_plan
from tests.benchmarks.utdf_city import SPARE_LANES, SPARE_LINKS, generate
from tests.formats.samples import everything

HERE = Path(__file__).parent
JUNK = [
    b"",
    b"0",
    b"-1",
    b"1",
    b"2",
    b"99",
    b"1e308",
    b"1e999",
    b"1e-320",
    b"nan",
    b"inf",
    b"9" * 500,
    b'"',
    b"\0",
]
JUNK += [
    b"\xff",
    b",",
    b";",
    b"\n",
    b">",
    b":",
    b"24:00",
    b"999999999:00",
    b"50%",
    b"none",
    b"as below",
    b"*1",
]
JUNK += [b"2025-02-30", b"1/1/2025 7:00", "\u0663\u00b2".encode(), b'"""\\ud800"""', b"0.5", b"#"]


def mutated(data, rng):
    parts = re.split(rb"([,\n])", data)
    for _ in range(rng.randint(1, 3)):
        k, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        match rng.randrange(8):
            case 0:
                del parts[k : k + rng.randint(1, 30)]
                parts.append(b"")
            case 1:
                parts[k:k] = parts[other : other + 30]
            case 2 | 3:
                parts[k // 2 * 2] = parts[other // 2 * 2]
            case _:
                parts[k // 2 * 2] = rng.choice(JUNK)
    return b"".join(parts)


def outcomes(read, files, runs, seed=0):
    """Return how many of the damaged inputs were read, and how many refused."""
    rng, refused = random.Random(seed), 0
    for _ in range(runs):
        file = rng.choice(files)
        sound = file.read_bytes()
        file.write_bytes(mutated(sound, rng))
        try:
            read()
        except nc.InputError:
            refused += 1
        file.write_bytes(sound)
    return runs - refused, refused


@pytest.mark.parametrize("kind", ["scenario", "plan"])
def test_damaged_tables(tmp_path, kind):
    path, scenario = shutil.copytree(HERE / "version1" / kind, tmp_path / kind), everything()
    read = (
        (lambda: nc.read_scenario(path))
        if kind == "scenario"
        else (lambda: nc.read_plan(path, scenario=scenario))
    )
    assert min(outcomes(read, sorted(path.iterdir()), 400)) > 10


def test_damaged_utdf(tmp_path):
    path = generate(tmp_path / "city.csv", 2)
    # Without the records that nothing reads, the damage falls where it matters.
    spare = tuple(f"{record},".encode() for record in (*SPARE_LANES, *SPARE_LINKS))
    path.write_bytes(
        b"".join(line for line in path.read_bytes().splitlines(True) if not line.startswith(spare))
    )

    def read():
        signals = nc.read_scenario(path).signals
        utdf_with_plan(path, nc.Plan(timings={s.name: nc.Timing(s.timing.greens_s, 1) for s in signals}))

    assert min(outcomes(read, [path], 150)) > 10


def test_damaged_intersection(tmp_path):
    files = write_template("intersection", tmp_path / "a.csv")
    assert min(outcomes(lambda: nc.read_scenario(files[0]), files, 300)) > 10
