"""A live test's restoration outlasts the signals that stop the test."""

import signal

import pytest

from loopwright.commissioning.scenarios.stopping import run_and_clean_up


@pytest.mark.parametrize("during_work", [True, False])
def test_a_stop_waits_for_the_clean_up(during_work):
    done, before = [], signal.getsignal(signal.SIGTERM)

    def work():
        if during_work:
            signal.raise_signal(signal.SIGTERM)
        done.append("work")

    def clean_up():
        signal.raise_signal(signal.SIGTERM)
        done.append("clean-up")

    with pytest.raises(KeyboardInterrupt):
        run_and_clean_up(work, clean_up)
    assert done == (["clean-up"] if during_work else ["work", "clean-up"])
    assert signal.getsignal(signal.SIGTERM) == before


def test_an_ignored_signal_stays_ignored():
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        assert run_and_clean_up(lambda: signal.raise_signal(signal.SIGTERM), lambda: "restored") == "restored"
    finally:
        signal.signal(signal.SIGTERM, before)
