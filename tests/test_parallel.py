"""Pools: parts stay with their workers, and no lost or missing worker loses an answer."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import pytest

from carbonplan.clock import Clock
from carbonplan.parallel import Parts, open_pool
from carbonplan.processes import Child


class Counted(list):
    sent = 0

    def __reduce__(self):
        Counted.sent += 1
        return list, (list(self),)


def two_rounds(pool):
    parts, totals, Counted.sent = Parts(5, lambda part: Counted([part, 1])), [], 0
    for start in (0, 100):
        pool.run_on(parts, dict.fromkeys(range(5), partial(sum, start=start)), lambda _, total: totals.append(total))
    assert sorted(totals) == [1, 2, 3, 4, 5, 101, 102, 103, 104, 105]
    return parts


def test_a_process_gets_each_part_once():
    with open_pool(2, None) as pool:
        two_rounds(pool)
    assert Counted.sent == 5


def test_a_cluster_gets_each_part_once_and_one_without_workers_is_not_waited_for(caplog):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        with open_pool(None, cluster.scheduler_address, Clock().within(2)) as pool:
            two_rounds(pool)
        assert "has no workers" in caplog.text
        cluster.scale(1)
        cluster.wait_for_workers(1)
        with open_pool(None, cluster.scheduler_address) as pool:
            assert len(two_rounds(pool).homes) == 5


def test_the_tasks_of_a_worker_that_dies_are_done_here(caplog):
    parent = os.getpid()

    def fatal_elsewhere():
        return "here" if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

    with open_pool(2, None) as pool:
        assert pool.map([partial(np.sqrt, 9), fatal_elsewhere]) == [3, "here"]
    assert "worker process died" in caplog.text


def test_ctrl_c_does_not_wait_for_workers():
    clock, parent, answers = Clock(), os.getpid(), []

    def endless_elsewhere():
        return "here" if os.getpid() == parent else time.sleep(600)

    with open_pool(2, None, clock) as pool:
        pool.run([int, endless_elsewhere], lambda _, answer: (answers.append(answer), clock.interrupt()))
    assert answers == [0, "here"]


@pytest.mark.slow
def test_a_worker_is_given_time_to_end_its_own_children(tmp_path):
    def tidy():
        time.sleep(0.4)
        (tmp_path / str(os.getpid())).touch()

    with open_pool(2, None, tidy=tidy) as pool:
        workers = pool.map([os.getpid, os.getpid])
    assert {int(file.name) for file in tmp_path.iterdir()} == {*workers, os.getpid()}


def test_a_daemonic_process_does_the_work_itself(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with open_pool(2, None) as pool:
        assert pool.map([os.getpid, os.getpid]) == [os.getpid()] * 2


@pytest.mark.slow
def test_no_worker_outlives_a_killed_run():
    script = """
import os, time
from carbonplan.processes import Child
child = Child("time")
print(child.submit(os.getpid).result(), flush=True)
child.submit(time.sleep, 600).result()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        worker = psutil.Process(int(run.stdout.readline()))
        run.kill()
    with suppress(psutil.TimeoutExpired):
        worker.wait(5)
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE


def test_a_deadline_travels_as_the_seconds_that_are_left(monkeypatch):
    sent, later = pickle.dumps(Clock().within(100)), time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert pickle.loads(sent).remaining == pytest.approx(100, abs=20)


def test_a_worker_that_dies_halfway_through_its_answer_hangs_nothing(caplog):
    parent = os.getpid()

    def cut_off_elsewhere():
        if os.getpid() == parent:
            return "here"
        from multiprocessing.connection import Connection

        def half(self, *_):
            os.write(self.fileno(), (10**6).to_bytes(4, "big") + bytes(100))
            os.kill(os.getpid(), signal.SIGKILL)

        Connection._send = half
        return "elsewhere"

    with open_pool(2, None, Clock().within(120)) as pool:
        assert pool.map([cut_off_elsewhere, int]) == ["here", 0]
    assert "worker process died" in caplog.text


@pytest.mark.parametrize("target", ["multiprocessing.Pipe", "loky.backend.process.LokyProcess.start"])
def test_where_no_worker_can_start_the_work_is_done_here(target, monkeypatch, caplog):
    def fail(*_):
        raise OSError(24, "Too many open files")

    monkeypatch.setattr(target, fail)
    with open_pool(2, None) as pool:
        assert pool.map([os.getpid, os.getpid]) == [os.getpid()] * 2
    assert "Too many open files" in caplog.text


def test_workers_are_ended_without_any_program_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    with open_pool(2, None) as pool:
        workers = pool.map([os.getpid, os.getpid])
    assert os.getpid() not in workers
    assert not any(map(psutil.pid_exists, workers))


def test_a_worker_ends_when_its_pipe_closes_whatever_the_system():
    child = Child("time")
    worker = psutil.Process(child.submit(os.getpid).result())
    child._pipe.close()
    child._process.join(30)
    assert not worker.is_running()
    child.close()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["goes", "cannot read the task"])
def test_the_tasks_of_a_cluster_that_fails_are_done_here(fault, caplog):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}

    class Unreadable:
        def __call__(self):
            return 7

        def __reduce__(self):
            return __import__, ("a_package_that_the_cluster_lacks",)

    with (
        distributed.LocalCluster(n_workers=1, **local) as cluster,
        open_pool(None, cluster.scheduler_address, Clock().within(8)) as pool,
    ):
        if fault == "goes":
            cluster.close()
        assert pool.map([Unreadable(), Unreadable()]) == [7, 7]
    assert "The Dask cluster" in caplog.text
