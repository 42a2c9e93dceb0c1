"""The CPU time that the services use when there is nothing to do."""

import time
from contextlib import ExitStack

from harness.context import Bench
from harness.deployment import APART, TOGETHER, deploy
from harness.steady import SteadyLoad
from harness.support import Figures, wait_for

SECONDS = 30
LOAD_SECONDS = 1
# For the registrar to list the last commit.
SETTLE_SECONDS = 3


def measure(bench: Bench) -> Figures:
    with ExitStack() as stack:
        # Both at once: CPU time is counted by process, and idle processes do not compete.
        deployments = [stack.enter_context(deploy(bench, roles)) for roles in (TOGETHER, APART)]
        loads = [SteadyLoad(deployment, LOAD_SECONDS) for deployment in deployments]
        for load in loads:
            with load.sending() as is_sent:
                wait_for("a small load to be taken", is_sent)
        for deployment, load in zip(deployments, loads, strict=True):
            deployment.await_rows(load.rows)
            deployment.await_closed_windows(load.rows)
        time.sleep(SETTLE_SECONDS)

        processes = {role: process for deployment in deployments for role, process in deployment.processes.items()}
        before = {role: process.usage() for role, process in processes.items()}
        time.sleep(bench.seconds(SECONDS))
        cores = {}
        for role, process in processes.items():
            process.check_running()
            now = process.usage()
            cores[role] = (now.cpu_seconds - before[role].cpu_seconds) / (now.seconds - before[role].seconds)
    return {"cores": cores, "cores_apart": sum(cores[role] for role in APART)}
