"""Two real processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import torch
from helpers import assert_same

import torchmica

JOBS = """
import torch, torchmica as t
family = t.Problem(lambda x, p: (x - p).square().sum(), [(-1, 1)], params=torch.tensor([-2.0, 0.3, 0.5]))
jobs = {
    "uneven": dict(fun=t.get_problem("g08"), runs=5, seed=0, target=-0.09582),
    "idle rank": dict(fun=t.get_problem("g06"), runs=1, seed=0, max_cycles=4),
    "family": dict(fun=family, runs=3, seed=0, max_cycles=4),
}
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def two_ranks(script, folder):
    """Without torchrun, which would end the other rank itself."""
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    shared |= {"CUDA_VISIBLE_DEVICES": ""} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    command = [sys.executable, "-c", f"import os; rank = int(os.environ['RANK'])\n{script}"]
    ranks = [
        subprocess.Popen(command, env=shared | {"RANK": rank}, cwd=folder, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        return [(rank.communicate(timeout=200)[1], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_ranks_give_one_process_answers(tmp_path):
    script = f"""{JOBS}
t.minimize(**jobs["family"] | dict(max_cycles=2), distributed=True, checkpoint="state")
for name, job in jobs.items():
    t.minimize(**job, distributed=True, checkpoint="state" if name == "family" else None).save(f"{{name}} {{rank}}")
t.minimize(family, max_cycles=0, distributed=True).save(f"drawn {{rank}}")
try:
    t.minimize(family, distributed=True, callback=lambda progress: 0 / (rank - 1))
except (RuntimeError, ZeroDivisionError) as error:
    open(f"error {{rank}}", "w").write(str(error))
for early in (dict(runs=1 - rank), dict(runs=1 - rank, seed=0), dict(device=["cpu", "nowhere"][rank])):
    try:
        t.minimize(family, distributed=True, **early)
    except (RuntimeError, ValueError) as error:
        print(error, file=open(f"early {{rank}}", "a"))
t.minimize(family, max_cycles=0, distributed=True)
"""
    outcomes = two_ranks(script, tmp_path)
    assert [code for _, code in outcomes] == [0, 0], outcomes
    exec(JOBS, scope := {})
    for name, job in scope["jobs"].items():
        alone = torchmica.minimize(**job, device="cpu")
        for rank in "01":
            assert_same(torchmica.load(tmp_path / f"{name} {rank}"), alone, rtol=1e-9, atol=1e-9)
    assert torch.equal(*[torchmica.load(tmp_path / f"drawn {rank}").x for rank in "01"])
    assert "rank 1 of 2 failed: ZeroDivisionError" in (tmp_path / "error 0").read_text()
    assert (tmp_path / "early 0").read_text().count("rank 1 of 2 failed: ValueError") == 3


def test_a_dead_rank_ends_the_job(tmp_path):
    script = f"{JOBS}\nt.minimize(**jobs['family'], distributed=True, callback=lambda _: rank and os._exit(9))"
    (message, code), _ = two_ranks(script, tmp_path)
    assert code == 1
    assert "lost contact with another rank" in message


def test_reproduce_under_torchrun(tmp_path):
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    study = [
        "reproduce",
        "g08",
        "--methods",
        "ica",
        "--runs",
        "3",
        "--cycles",
        "5",
        "--device",
        "cpu",
        "--out",
        "s.json",
    ]
    output = subprocess.check_output(
        [sys.executable, *launch, "-m", "torchmica", *study], cwd=tmp_path, text=True, timeout=200
    )
    assert output.count("Table 3") == 1
    alone = torchmica.minimize(torchmica.get_problem("g08"), method="ica", runs=3, seed=0, max_cycles=5, device="cpu")
    assert json.loads(Path(tmp_path, "s.json").read_text())["rows"][0]["per_run"]["fun"] == alone.runs.fun.tolist()
