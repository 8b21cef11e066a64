import subprocess
import sys
import threading
import time
from functools import partial

import pytest

from heqcore.kernels.cpu.team import together


def test_the_parts_run_at_once():
    meeting = threading.Barrier(4, timeout=60)
    places = []
    together(*[lambda: places.append(meeting.wait())] * 4)
    assert sorted(places) == [0, 1, 2, 3]


def test_each_part_runs_once_whether_its_thread_polls_or_sleeps():
    done = []
    for number in range(500):
        if number % 100 == 0:
            time.sleep(0.1)
        together(*(partial(done.append, part) for part in range(3)))
        assert sorted(done) == [0, 1, 2]
        done.clear()


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_reaches_the_caller_after_all_parts_have_ended(failing):
    meeting, ended = threading.Barrier(2, timeout=60), []

    def part(number):
        meeting.wait()
        if number == failing:
            raise MemoryError("no room")
        time.sleep(0.2)
        ended.append(number)

    with pytest.raises(MemoryError, match="no room"):
        together(partial(part, 0), partial(part, 1))
    assert ended == [1 - failing]


def test_each_caller_has_its_own_helper_which_ends_with_it():
    meeting, threads = threading.Barrier(4, timeout=60), set()

    def part():
        meeting.wait()
        threads.add(threading.current_thread())

    callers = [threading.Thread(target=together, args=(part, part)) for _ in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        for caller in callers:
            action(caller)
    for thread in threads:
        thread.join(60)
    assert [thread.is_alive() for thread in threads] == [False] * 4


def test_a_forked_process_gets_new_helpers_and_both_exit_cleanly():
    program = """
import os, sys, threading
from heqcore.kernels.cpu.team import together
meeting = threading.Barrier(2, timeout=60)
together(meeting.wait, meeting.wait)
child = os.fork()
together(meeting.wait, meeting.wait)
sys.exit(child and os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""
    ended = subprocess.run([sys.executable, "-W", "ignore", "-c", program], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (0, b"")
