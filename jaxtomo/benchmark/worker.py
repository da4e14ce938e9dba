"""One side of the benchmark, as a process of its own. It prints its device, and then a line of JSON for each job."""

import json
import sys
from dataclasses import asdict

import jax

from jaxtomo.batching.chunks import is_out_of_memory
from jaxtomo.benchmark.jobs import measure
from jaxtomo.device import current
from jaxtomo.errors import InputError


def main() -> None:
    qubits, *jobs = sys.argv[1:]
    device = current()
    name = device.name if device.is_cpu or len(device.local) == 1 else f"{len(device.local)} × {device.name}"
    print(json.dumps({"name": name, "platform": device.platform}), flush=True)
    for job in jobs:
        try:
            with jax.enable_x64(True):
                found = asdict(measure(job, int(qubits)))
        except (InputError, MemoryError, jax.errors.JaxRuntimeError) as error:
            found = {"problem": "out of memory" if is_out_of_memory(error) else str(error).splitlines()[0]}
        print(json.dumps(found), flush=True)
