"""The same study on several devices and on a cluster, and when processes are killed."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxterm as jt
from jaxterm.cli import main
from jaxterm.studies import Design, Function, chunks, placement
from tests import small
from tests.studies import estimators

ROOT = Path(__file__).parents[2]
DESIGN = """
key = 3
replications = 24
chunk = {chunk}

[designs.base]
model = {{type = "cir", factors = 1}}
params = {{kappa = 0.6, theta = 0.05, sigma = 0.08, kappa_q = 0.4, noise = 1.5e-3}}
maturities = [0.5, 2, 7]
steps = 120
dt = "1/12"
"""
MEAN = """
[estimators.mean]
type = "function"
function = "tests.studies.estimators:noisy_mean"
vectorized = true
"""
QML = '[estimators.qml]\ntype = "qml"\n'
SAMPLER = '[estimators.sampler]\ntype = "sampler"\n'
LOGGED = '[estimators.logged]\ntype = "function"\nfunction = "tests.studies.estimators:logged"\n'
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def arguments(folder, text, out, chunk=8):
    (folder / "study.toml").write_text(DESIGN.format(chunk=chunk) + text)
    return [
        "study",
        str(folder / "study.toml"),
        "--out",
        str(folder / out),
        "--quiet",
        "--no-plots",
    ]


def start(arguments, **environment):
    code = "import sys; from jaxterm.cli import main; sys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments], cwd=ROOT, env=os.environ | environment
    )


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_same(first, second, estimator, errors):
    a, b = (
        jt.studies.load(x).estimates.query(f"estimator == {estimator!r}") for x in (first, second)
    )
    assert a.status.tolist() == b.status.tolist()
    if errors:
        assert np.nanmax(np.abs(a.estimate - b.estimate) / a.se) < errors
    else:
        pd.testing.assert_frame_equal(a, b, rtol=1e-11)


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    log = tmp_path_factory.mktemp("cluster") / "calls"
    with distributed.LocalCluster(n_workers=2, env={"CALL_LOG": str(log)}, **LOCAL) as cluster:
        yield cluster, log


@pytest.fixture
def cluster(started):
    """With both workers, since one that an earlier test killed takes a while to come back."""
    cluster, log = started
    cluster.wait_for_workers(2, timeout=240)
    return cluster.scheduler_address, log


@pytest.mark.parametrize(
    "tolerances",
    [
        {"mean": 0},
        # Rounding sends chains apart; their means differ by sd sqrt(2 / ESS), with ESS over 200.
        pytest.param({"mean": 0, "qml": 0.01, "sampler": 4.5 * 0.1}, marks=pytest.mark.validate),
    ],
    ids=["data", "estimates"],
)
def test_one_device_four_devices_and_two_workers_agree(tmp_path, cluster, tolerances):
    text = MEAN + (QML + SAMPLER if "qml" in tolerances else "")
    assert main(arguments(tmp_path, text, "one")) == 0
    assert main([*arguments(tmp_path, text, "workers"), "--scheduler", cluster[0]]) == 0
    assert start(arguments(tmp_path, text, "four"), JAX_NUM_CPU_DEVICES="4").wait() == 0
    for estimator, errors in tolerances.items():
        assert_same(tmp_path / "one", tmp_path / "four", estimator, errors)
        assert_same(tmp_path / "one", tmp_path / "workers", estimator, errors)
    assert len(pd.read_csv(tmp_path / "four" / "estimates.csv").replication.unique()) == 24


def calls(log):
    lines = log.read_text().splitlines() if log.exists() else []
    return [(int(pid), float(value)) for pid, value in map(str.split, lines)]


def assert_none_lost_or_repeated(folder, finished, log):
    values, made = jt.studies.load(folder).estimates.estimate, [value for _, value in calls(log)]
    assert len(values) == 24
    assert set(values) == set(made)
    assert len(finished) > 0
    # A resumed study runs its first replication again, to see that the code is the same.
    assert all(made.count(value) == 1 for value in finished if value != values[0])


@pytest.mark.slow
def test_killing_the_study_loses_no_finished_chunk_and_repeats_none(tmp_path):
    log, command = tmp_path / "calls", arguments(tmp_path, LOGGED, "out", chunk=3)
    for count in (5, 15):
        process = start(command, CALL_LOG=str(log))
        wait_for(lambda count=count: len(calls(log)) >= count)
        process.kill()
        assert process.wait() == -signal.SIGKILL
        if count == 5:
            finished = jt.studies.load(tmp_path / "out").estimates.estimate
    assert start(command, CALL_LOG=str(log)).wait() == 0
    assert_none_lost_or_repeated(tmp_path / "out", finished, log)
    assert len(calls(log)) <= 24 + 2 * (3 + 1)


def test_killing_a_worker_loses_no_finished_chunk_and_repeats_none(tmp_path, cluster):
    (address, log), finished = cluster, []

    def kill_one():
        wait_for(lambda: len(list((tmp_path / "out").glob("*.npz"))) >= 2)
        finished.extend(jt.studies.load(tmp_path / "out").estimates.estimate)
        os.kill(calls(log)[-1][0], signal.SIGKILL)

    killer = threading.Thread(target=kill_one)
    killer.start()
    assert main([*arguments(tmp_path, LOGGED, "out", chunk=3), "--scheduler", address]) == 0
    killer.join()
    assert len(finished) < 24
    assert_none_lost_or_repeated(tmp_path / "out", finished, log)


class Unlucky(Function):
    """Logs the process and first mean of each chunk in `folder`, and meets the mishaps named there.

    A file `fail-once` or `die-once` strikes one chunk. A file `fail` strikes the last, short one.
    """

    folder: str = ""

    def run(self, batch):
        folder = Path(self.folder)
        with (folder / "calls").open("a") as log:
            print(os.getpid(), np.mean(batch.tables[0]), file=log)
        if len(batch) < 3 and (folder / "fail").exists():
            raise OSError("always")
        for mishap in ("die-once", "fail-once"):
            try:
                (folder / mishap).unlink()
            except FileNotFoundError:
                continue
            if mishap == "die-once":
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError("once")
        return super().run(batch)


def unlucky_study(folder, **options):
    design = Design(small.CIR, small.TRUTH, small.MATURITIES, small.DATES, 1 / 12)
    estimator = Unlucky(estimators.noisy_mean, True, str(folder))
    return jt.study(design, estimator, **{"key": 0, "replications": 23, "chunk": 3} | options)


@pytest.mark.slow
def test_a_killed_worker_and_a_chunk_that_fails_once_leave_the_table_unchanged(tmp_path, cluster):
    mishaps = [tmp_path / "die-once", tmp_path / "fail-once"]
    for mishap in mishaps:
        mishap.touch()
    disturbed = unlucky_study(tmp_path, client=cluster[0])
    assert not any(mishap.exists() for mishap in mishaps)
    assert len(calls(tmp_path / "calls")) >= 8 + 2
    pd.testing.assert_frame_equal(
        disturbed.estimates, unlucky_study(tmp_path).estimates, check_exact=True
    )


@pytest.mark.slow
def test_a_chunk_that_always_fails_stops_no_other(tmp_path, cluster):
    (tmp_path / "fail").touch()
    with pytest.raises(OSError, match=r"always\n1 of 8 chunks failed"):
        unlucky_study(tmp_path, client=cluster[0], out=tmp_path / "out")
    assert jt.studies.load(tmp_path / "out").runs.status.tolist() == ["ok"] * 21 + ["not run"] * 2
    assert len(calls(tmp_path / "calls")) == 7 + 3
    (tmp_path / "fail").unlink()
    assert unlucky_study(tmp_path, client=cluster[0], out=tmp_path / "out").complete
    assert len(calls(tmp_path / "calls")) == 7 + 3 + 1 + 1  # the last, and a stored one as a check


def test_a_worker_is_asked_how_much_its_device_takes(cluster, monkeypatch):
    on_cpu = chunks.local_capacity()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert placement.capacity(None, 1) == ((16_384, on_cpu.memory), 1)
    assert placement.capacity(cluster[0], 1) == (on_cpu, 2)


@pytest.mark.slow
def test_chunks_are_sized_for_the_workers_not_for_the_client(tmp_path, cluster, monkeypatch):
    count = 2 * chunks.local_capacity().replications + 4
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    unlucky_study(tmp_path, client=cluster[0], chunk=None, replications=count, out=tmp_path / "out")
    # Each worker's CPU needs two turns at its half, which the client's GPU would take in one.
    assert len(list((tmp_path / "out").glob("*.npz"))) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lacking", "module", "message"),
    [
        ("scheduler", "jaxterm", "The scheduler cannot import jaxterm"),
        ("worker", "jaxterm", r"The worker at tcp://127\S+ cannot import jaxterm"),
        ("scheduler", "tests", "cannot import tests"),
        ("worker", "tests", "cannot import tests"),
    ],
)
def test_a_cluster_that_lacks_a_module_is_named_as_the_cause(tmp_path, lacking, module, message):
    distributed = pytest.importorskip("distributed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    options = {"scheduler": ["--port", str(port)], "worker": [address, "--no-nanny"]}
    processes = []
    for part in options:
        code = f"import sys; sys.modules[{module!r}] = None; " * (part == lacking)
        code += f"from distributed.cli.dask_{part} import main; main()"
        command = [sys.executable, "-c", code, *options[part], *local]
        processes.append(subprocess.Popen(command, cwd=ROOT))
    try:
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(1, timeout=120)
            with pytest.raises(jt.InputError, match=message):
                unlucky_study(tmp_path, client=client, replications=3)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("processes", [1, 2, 7])
@pytest.mark.parametrize("replications", [1, 24, 129, 10_000])
def test_chunks_fit_in_memory_and_no_process_gets_much_more_than_its_part(replications, processes):
    for room, most in [(0.1, 1), (50.9, 50), (1e9, 128)]:
        size = chunks.chunk_size(replications, room, 128, processes)
        assert 1 <= size <= min(most, np.ceil(replications / processes))
        busiest = size * np.ceil(np.ceil(replications / size) / processes)
        assert busiest <= 1.03 * replications / processes + 1


def as_host(address, host, folder):
    """What each of two hosts runs. Each has a folder of its own for the results."""
    jax.distributed.initialize(
        address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    folder, tables = Path(folder), {}
    options = {"chunk": None, "replications": 24}
    tables["shared"] = unlucky_study(folder / "shared", **options)
    tables["own key"] = unlucky_study(folder / "own key", key=host, **options)
    with pytest.raises(OSError, match="always"):
        unlucky_study(folder / "resumed", out=folder / f"out{host}")
    (folder / "resumed" / "fail").unlink(missing_ok=True)
    tables["resumed"] = unlucky_study(folder / "resumed", out=folder / f"out{host}")
    pd.to_pickle({name: x.estimates for name, x in tables.items()}, folder / f"tables{host}")


@pytest.mark.slow
def test_two_hosts_share_the_work_and_each_has_the_whole_table(tmp_path):
    for name in ("shared", "own key", "resumed"):
        (tmp_path / name).mkdir()
    (tmp_path / "resumed" / "fail").touch()
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = f"from {__name__} import as_host; as_host({address!r}, %d, {str(tmp_path)!r})"
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    hosts = [
        subprocess.Popen([sys.executable, "-c", code % host], cwd=ROOT, env=environment)
        for host in (0, 1)
    ]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    ran = [pid for pid, _ in calls(tmp_path / "shared" / "calls")]
    assert sorted(ran) == sorted(host.pid for host in hosts)
    assert len(calls(tmp_path / "resumed" / "calls")) == 8 + 1 + 2  # each host checks a stored one
    for host in (0, 1):
        for name, table in pd.read_pickle(tmp_path / f"tables{host}").items():
            options = {"key": host} if name == "own key" else {}
            options |= {} if name == "resumed" else {"replications": 24, "chunk": 12}
            expected = unlucky_study(tmp_path, **options).estimates
            pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_a_grid_is_tabulated_and_plotted(tmp_path, capsys):
    text = "[designs.base.grid]\nnoise = [1e-3, 2e-3]\n" + MEAN
    assert main(arguments(tmp_path, text, "out")[:-1]) == 0
    assert "base, noise=0.002" in capsys.readouterr().out
    assert (tmp_path / "out" / "plots" / "theta_0.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no estimators"),
        ("[estimators\n", "not valid TOML"),
        ('[estimators.a]\ntype = "gmm"\n', "gmm"),
        ('[estimators.a]\ntype = "qml"\nstart = 3\n', "estimators.a"),
        ("[estimators.a]\nstarts = 3\n", "estimators must be"),
        ('[estimators.a]\ntype = "function"\nfunction = "nowhere:f"\n', "module:name"),
        ("length = 3\n" + QML, "designs.base"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, capsys, text, message):
    assert main(arguments(tmp_path, text, "out")) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
