"""The counts of a GPU program, on one that is small enough to count by eye."""

import pytest

from benchmarks.gpu import compiler, section
from benchmarks.gpu.counts import ASSUMED_TURNS, Cost, Program
from benchmarks.gpu.programs import Request, count
from benchmarks.plans import QUICK

TEXT = """HloModule small

%inner (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} negate(%a)
}

%body (c: f32[8]) -> f32[8] {
  %c = f32[8]{0} parameter(0)
  ROOT %d = f32[8]{0} fusion(%c), kind=kLoop, calls=%inner
}

%test (e: f32[8]) -> pred[] {
  %e = f32[8]{0} parameter(0)
  ROOT %f = pred[] fusion(%e), kind=kInput, calls=%inner
}

ENTRY %main (x: f32[8], y: f64[2,3]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %y = f64[2,3]{1,0} parameter(1)
  %z = (s32[5]{0}, /*index=1*/pred[3]{0}) custom-call(%x, %y), custom_call_target="some"
  LINE
}
"""
CALL, BODY, TEST = 32 + 48 + 20 + 3, 32 + 32, 32 + 1
LOOP = "ROOT %w = f32[8]{0} while(%x), condition=%test, body=%body"


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("ROOT %w = f32[8]{0} bitcast(%x)", Cost(1, 0, CALL)),
        (LOOP + ', backend_config={"known_trip_count":{"n":"7"}}', Cost(8, 0, CALL + 7 * BODY)),
        (LOOP, Cost(1 + 2 * ASSUMED_TURNS, ASSUMED_TURNS, CALL + ASSUMED_TURNS * (BODY + TEST))),
        (
            "ROOT %w = f32[8]{0} conditional(%x), branch_computations={%inner, %body}",
            Cost(2, 1, CALL + BODY),
        ),
    ],
)
def test_costs(line, expected):
    program = Program(TEXT.replace("LINE", line))
    assert program.cost() == expected
    assert program.collectives() == 0


def test_a_loops_turn_and_a_collective_are_found():
    assert Program(TEXT.replace("LINE", LOOP)).turn() == Cost(1, 0, BODY)
    line = "ROOT %w = f32[8]{0} all-reduce-start(%x), to_apply=%inner"
    assert Program(TEXT.replace("LINE", line)).collectives() == 1


def test_the_section_says_how_to_install_a_missing_compiler(monkeypatch, tmp_path):
    monkeypatch.setattr(compiler, "FOLDER", tmp_path)
    findings = section.gpu(QUICK)
    assert not findings.figures
    assert "make gpu-compiler" in findings.notes[0]


@pytest.mark.slow
@pytest.mark.skipif(compiler.environment() is None, reason="needs `make gpu-compiler`")
def test_a_users_own_jit_gets_the_gpus_variants():
    sweep = count(Request("small", 64, "float32")).sweep
    assert sweep.launches > 0
    assert sweep.round_trips == 0
