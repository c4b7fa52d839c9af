"""A solve among a program's signals, threads and forks."""

import gc
import os
import threading
import time
import warnings
import weakref

import pytest
import threadpoolctl
from support import run_python, schaefer, solved

import harvestocp as ho
from harvestocp.numerics.elimination import jacobians
from harvestocp.numerics.kernel import BufferedCall

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


@pytest.mark.slow
@posix
@pytest.mark.parametrize("raised", ["TimeoutError", "SystemExit", "KeyboardInterrupt"])
def test_what_a_signal_handler_raises_comes_out_as_itself(raised):
    script = f"""
        import signal
        import harvestocp as ho

        def handler(*_):
            raise {raised}("ours")

        problem, solve = ho.load("seasonal_lake"), ho.solve_ocp
        signal.signal(signal.SIGALRM, handler)
        for delay in (0.03, 0.1, 0.2, 0.3, 0.45, 0.6):  # most of these fall inside IPOPT
            signal.setitimer(signal.ITIMER_REAL, delay)
            try:
                solve(problem.replace(horizon=40))
            except BaseException as error:
                print(repr(error))
        print(signal.getsignal(signal.SIGALRM) is handler, solve(ho.load("schaefer")).certificate.verified)
    """
    run = run_python(script)
    assert (run.stdout.splitlines(), run.stderr) == ([f"{raised}('ours')"] * 6 + ["True True"], "")


@pytest.mark.slow
@posix
def test_a_handler_that_raises_nothing_runs_and_leaves_the_answer_alone():
    script = """
        import signal
        import harvestocp as ho

        ticks = []
        signal.signal(signal.SIGALRM, lambda *_: ticks.append(1))
        signal.setitimer(signal.ITIMER_REAL, 0.005, 0.005)
        objective = ho.solve_ocp(ho.load("warming")).objective
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(len(ticks), objective)
    """
    ticks, objective = run_python(script).stdout.split()
    assert int(ticks) > 0
    assert float(objective) == pytest.approx(solved("warming").objective, rel=1e-10)


@posix
def test_handlers_are_put_back_whenever_the_signal_comes():
    script = """
        import signal
        from harvestocp.numerics.signals import InterruptGuard

        def handler(*_):
            raise TimeoutError

        for number in (signal.SIGINT, signal.SIGALRM, signal.SIGTERM):
            signal.signal(number, handler)
        for trial in range(500):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-4 + 1e-6 * trial)
                while True:
                    with InterruptGuard():
                        pass
            except TimeoutError:
                assert {signal.getsignal(own) for own in (signal.SIGINT, signal.SIGALRM, signal.SIGTERM)} == {handler}
    """
    assert run_python(script).stderr == ""


@pytest.mark.slow
@posix
def test_a_report_does_not_lose_a_signal_that_comes_while_something_is_freed(tmp_path):
    script = """
        import signal, sys
        from matplotlib.figure import Figure
        import harvestocp as ho

        signal.signal(signal.SIGALRM, lambda *_: sys.exit(7))
        class Doomed:
            def __del__(self):
                signal.raise_signal(signal.SIGALRM)
        Figure.savefig = lambda *_, **__: Doomed() and None
        ho.report(ho.solve_ocp(ho.load("schaefer")), sys.argv[1])
    """
    assert run_python(script, tmp_path / "report.html").returncode == 7
    assert not (tmp_path / "report.html").exists()


@posix
@pytest.mark.slow
def test_a_pool_can_be_forked_while_another_thread_solves():
    script = """
        import multiprocessing, threading, time
        import harvestocp as ho

        def objective(name):
            return ho.solve_ocp(ho.load(name)).objective

        def keep_solving():
            while not stop.is_set():
                objective("warming")

        stop = threading.Event()
        threading.Thread(target=keep_solving).start()
        try:
            for _ in range(20):  # the first fork comes while the libraries load
                time.sleep(0.03)
                with multiprocessing.get_context("fork").Pool(1) as pool:
                    print(round(pool.apply_async(objective, ["schaefer"]).get(40), 4))
        finally:
            stop.set()
    """
    run = run_python(script, env=os.environ | {"PYTHONWARNINGS": "ignore::DeprecationWarning"})
    assert (run.stdout.split(), run.stderr) == (["128.8722"] * 20, "")


def test_a_solution_keeps_no_factors_for_another_thread_to_free(monkeypatch):
    made, splu = [], jacobians.splu

    class Factors:
        def __init__(self, *arguments, **options):
            self.solve = splu(*arguments, **options).solve
            made.append(weakref.ref(self))

    monkeypatch.setattr(jacobians, "splu", Factors)
    gc.disable()  # a later collection could run in any thread
    try:
        cold = ho.solve_ocp(schaefer())
        warm = ho.solve_ocp(cold.problem.with_parameters(c=18), guess=cold)
        assert warm.certificate.verified
        assert made and not any(factors() for factors in made)
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_warnings_of_other_threads_are_not_swallowed(tmp_path):
    def work():
        ho.report(ho.solve_ocp(schaefer(title="漁業")), tmp_path / "report.html")

    ho.report(solved("schaefer"), tmp_path / "first.html")  # libraries touch the filters as they load
    worker, sent = threading.Thread(target=work), 0
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        worker.start()
        while worker.is_alive():
            warnings.warn("ours", stacklevel=1)
            sent += 1
            time.sleep(0.001)
    assert (tmp_path / "report.html").exists()
    assert [str(own.message) for own in seen] == ["ours"] * sent


@pytest.mark.slow
def test_a_report_needs_no_pyplot_so_any_thread_can_write_it(tmp_path):
    script = """
        import sys
        from concurrent.futures import ThreadPoolExecutor
        import harvestocp as ho

        ThreadPoolExecutor().submit(ho.report, ho.solve_ocp(ho.load("prey_harvest")), sys.argv[1]).result()
        print("matplotlib.pyplot" in sys.modules)
    """
    assert run_python(script, tmp_path / "report.html").stdout == "False\n"
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "constraints={'path': ['E == 0.3', 'x == 70', 'E*x == 21']}",
        "controls={'E': ho.Control(0.3, 0.3)}, constraints={'path': ['x == 70']}",
    ],
)
def test_an_overconstrained_problem_ends_in_an_error_and_prints_nothing(change):
    script = f"""
        import harvestocp as ho
        try:
            ho.solve_ocp(ho.load("schaefer").replace({change}))
        except ho.SolveError:
            print("refused")
    """
    run = run_python(script)
    assert (run.stdout, run.stderr) == ("refused\n", "")


def test_every_blas_has_one_thread_during_a_solve_and_its_own_number_after(monkeypatch):
    def threads():
        return {own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"}

    seen, call = set(), BufferedCall.__call__
    ho.solve_ocp(schaefer())  # IPOPT's is loaded with it
    monkeypatch.setattr(BufferedCall, "__call__", lambda *given: seen.update(threads()) or call(*given))
    with threadpoolctl.threadpool_limits(3, "blas"):
        ho.solve_ocp(schaefer())
        assert (seen, threads()) == ({1}, {3})
