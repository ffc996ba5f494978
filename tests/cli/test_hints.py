"""The slips of a first station file lead to their cures."""

import pytest


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (
            "outputs: {TV-101: {sim: tank}}",
            "'tank' is a block; name one of its inputs after a dot; choose from u",
        ),
        ("blocks: {TIC-101: {ki: 0.1}}", "unknown key 'ki'; a pid takes the integral time `ti`"),
        ("blocks: {TIC-101: {Kd: 2}}", "unknown key 'Kd'; a pid takes the derivative time `td`"),
        ("blocks: {TIC-101: {kp: -2}}", "write `action: direct`"),
        (
            "blocks: {T: {type: interlock, conditions: [TT-101 > 90]}}",
            "{u: TT-101, above: 90}, or use a `calc`",
        ),
        ("blocks: {T: {type: interlock, conditions: [TT-101<-5]}}", "{u: TT-101, below: -5}"),
        ("blocks: {T: {type: interlock, conditions: [TT-101 == TV-101]}}", "belongs in a `calc` block"),
        ("scenarios: {s: {duration: 1, events: [{at: 0, set: {TT-101: 5}}]}}", "overridden with `force`"),
        ("scenarios: {s: {duration: 1, set: {TT-101: 5}}}", "override a point with `force`"),
    ],
)
def test_a_slip_in_the_file(cli, tmp_path, text, hint):
    (tmp_path / "s.yaml").write_text(f"extends: tank\n{text}\n", encoding="utf-8")
    result = cli("check", tmp_path / "s.yaml")
    assert result.returncode == 2
    assert hint in result.stderr and "did you mean" not in result.stderr


def test_a_range_written_with_a_dash(cli):
    assert "write a range as 1..4" in cli("sweep", "tank", "--vary", "TIC-101.kp=1-4").stderr
