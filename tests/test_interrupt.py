"""An interrupted fit leaves a notebook's kernel usable, idle and without children."""

import time

import psutil
import pytest
from jupyter_client.manager import run_kernel

SETUP = """
import functools, os, warnings, bayes_me as bme
warnings.simplefilter("ignore")
model = bme.studies.simulate_counts(100, seed=0).model()
before = model.fit(seed=1, draws=10, tune=10).summary()
print(os.getpid())
"""
LONG = [
    "model.fit(draws=10**5)",
    "model.fit('mcem', tol=1e-4, max_draws=2**16)",
    "bme.studies.replicate(bme.studies.simulate_counts, {'a': 'mcem'}, 500, workers=2)",
]


def execute(client, code):
    shown = []
    reply = client.execute_interactive(code, output_hook=shown.append, timeout=300)
    assert reply["content"]["status"] == "ok", reply["content"].get("evalue")
    return "".join(message["content"].get("text", "") for message in shown)


@pytest.mark.slow
def test_a_kernel_survives_interruptions():
    with run_kernel() as client:
        kernel = psutil.Process(int(execute(client, SETUP).split()[-1]))
        for code in LONG:
            # By default a kernel aborts whatever reaches it just after an error, as the next
            # request here may.
            client.execute(code, stop_on_error=False)
            time.sleep(6)
            client.parent.interrupt_kernel()
            assert client.get_shell_msg(timeout=60)["content"]["ename"] == "KeyboardInterrupt"
            execute(client, "pass")
            assert kernel.cpu_percent(1) < 30
            # The one that tidies up semaphores belongs to Python, and ends with the kernel.
            commands = [" ".join(child.cmdline()) for child in kernel.children(recursive=True)]
            assert [command for command in commands if "resource_tracker" not in command] == []
        execute(client, "assert model.fit(seed=1, draws=10, tune=10).summary().equals(before)")
