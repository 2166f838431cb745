import signal

import pytest

from dolfinx_mcc.runtime import Clock, Runtime


def test_a_step_stops_with_its_parent():
    parent = Clock(1000)
    step = parent.at_most(2000)
    assert step.remaining <= 1000 and not step.expired
    parent.interrupted = True
    assert step.expired


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_expires_the_clock_and_the_handler_is_put_back(number):
    runtime, handler = Runtime(), signal.getsignal(number)
    with runtime.running():
        signal.raise_signal(number)
    assert runtime.stop_reason() == "interrupted"
    assert signal.getsignal(number) is handler


def test_work_without_a_partial_result_raises_after_a_signal():
    with pytest.raises(KeyboardInterrupt), Runtime().running_to_the_end():
        signal.raise_signal(signal.SIGINT)
