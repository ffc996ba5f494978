"""Online change of a running station, and the replay of a field run."""

import copy

import numpy as np
import psutil
import pytest

import loopwright
from loopwright.config.description import describe
from loopwright.runtime.commands import Force, Release, Write
from tests.host import stations
from tests.running import Running
from tests.support import wait_for

OUTPUTS = ["LV-201", "PV-202", "LT-201"]


def variant(base, number):
    """The boiler, with a loop beside it that is added, retuned, extended and removed in turn."""
    station, stage = copy.deepcopy(base), number % 4
    if stage:
        station["plant"]["side"] = {"type": "fopdt", "u": "C.out", "tau": 5, "delay": 2}
        station["blocks"] = {"C": {"type": "pid", "pv": "side.y", "sp": 9, "kp": stage, "ti": 5}} | station[
            "blocks"
        ]
    if stage == 3:
        station["blocks"]["smooth"] = {"type": "lag", "u": "PIC-202.out", "tau": number}
    return station


def test_fifty_reloads_leave_the_other_loops_bit_identical_and_memory_flat(tmp_path, cli):
    base = stations.content("boiler")
    base["inputs"]["LT-201"]["noise"] = 0.002
    file, sizes = stations.write(tmp_path / "boiler.yaml", base), []
    with Running(file, tmp_path, "--speed", 20, "--set", "PIC-202.sp=47") as run:
        processes = [psutil.Process(run.process.pid), run.child("scan"), run.child("services")]
        for number in range(1, 51):
            stations.write(file, variant(base, number))
            changes = run.client.reload()
            assert ["C: removed", "C: added", "C.kp: 1 -> 2", "smooth: added"][number % 4] in changes
            sizes.append([(process.memory_info().rss / 1e6, process.num_fds()) for process in processes])
        file.write_text(
            file.read_text().replace("scan: 500 ms", "scan: 250 ms").replace("scan: 0.5 s", "scan: 250 ms")
        )
        refused = cli("reload", file, "--state", tmp_path)
        assert refused.returncode == 2 and "scan: a change here needs a restart" in refused.stderr
        file.write_text("name: boiler\nscan: 1\nblocks: {C: {type: pdi}}\n")
        assert "boiler.yaml:3: C: unknown block type" in cli("reload", file, "--state", tmp_path).stderr
        assert run.client.value("C.kp") == 2
    growth = np.max(sizes[-10:], axis=0) - np.max(sizes[10:20], axis=0)
    assert (growth <= [8, 3]).all()
    result, reloaded = stations.replayed(tmp_path / "simulation", OUTPUTS)
    undisturbed = loopwright.load(base, set={"PIC-202.sp": 47}).run(reloaded.time[-1] + 0.25, OUTPUTS)
    assert result.mismatch is None and result.checks > 50
    assert np.ptp(reloaded["PV-202"]) > 0.5
    assert (reloaded.rows == undisturbed.rows).all()


def test_a_field_run_with_writes_a_reload_and_a_dropout_replays_bit_for_bit(tmp_path, cli):
    station = stations.content("tank")
    file = stations.write(tmp_path / "tank.yaml", station)
    with Running(file, tmp_path, "--plant-only") as plant, Running(file, tmp_path, "--field") as run:

        def status():
            return run.client.read(["TIC-101.status"])[0].text

        wait_for(lambda: status() == "auto")
        run.client.command(Write({"TIC-101.sp": 60}))
        run.client.command(Force("TV-101", 30))
        wait_for(lambda: plant.client.value("TV-101") == 30)
        station["blocks"] = {"smooth": {"type": "lag", "u": "TT-101", "tau": 1}} | station["blocks"]
        stations.write(file, station)
        assert run.client.reload() == ["smooth: added"]
        assert run.client.status()["forces"] == {"TV-101": 30}
        run.client.command(Release("TV-101"))
        wait_for(lambda: plant.client.value("TV-101") != 30)
        device = psutil.Process(plant.process.pid)
        device.suspend()
        try:
            wait_for(lambda: run.client.value("rack.lost") is True)
        finally:
            device.resume()
        wait_for(lambda: status() == "auto" and not run.client.value("rack.lost"))
        run.client.command(Write({"TIC-101.kp": 2}))
    result, scans = stations.replayed(tmp_path / "field", ["TV-101", "TT-101"])
    assert result.mismatch is None and result.checks > 3
    assert set(scans.quality("TT-101")) == {0, 2}
    assert "bit for bit" in cli("replay", file, "--state", tmp_path).stdout

    station["blocks"]["TIC-101"]["ti"] = 20
    changed = describe(stations.write(file, station))
    difference = stations.replayed(tmp_path / "field", changed=changed)[0].difference
    assert difference.tag == "TV-101"
    report = cli("replay", file, "--state", tmp_path)
    assert report.returncode == 1 and "the outputs first differ at" in report.stdout
    assert difference.recorded == pytest.approx(scans["TV-101"][scans.time == difference.time][0], abs=0)
