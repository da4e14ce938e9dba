import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

import jax
import pytest
from optimised import is_optimised
from quick import is_quick

from jaxtomo.cli import running
from jaxtomo.cli.app import execute

jax.config.update("jax_enable_x64", True)
# Tracing is slowed by noting pytest's deep stack and by collecting garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
if jax.__version_info__ < (0, 11):  # Its older code generator, on one thread, compiles four times as fast.
    _FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{_FLAGS} {os.environ.get('XLA_FLAGS', '')}".strip()

SHARED = Path(__file__).resolve().parents[2] / "shared"
QUICK_OPTIONS = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Skips the files that import a package which this Python has no wheel for."""
    report = yield
    for package in ("cvxpy", "h5py"):
        if report.failed and sys.version_info >= (3, 15) and f"No module named '{package}'" in str(report.longrepr):
            report.outcome = "skipped"
            report.longrepr = (str(collector.path), 0, f"{package} is not installed")
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_quick(item):
            item.add_marker(pytest.mark.quick)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    jax.config.update("jax_disable_most_optimizations", not is_optimised(item))


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is kept beside the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public data sets are not beside the project")
    return SHARED / "data"


@pytest.fixture(scope="session")
def reference():
    """The NumPy referee, which is kept beside the project."""
    if not (SHARED / "tools" / "reference.py").is_file():
        pytest.skip("the NumPy referee is not beside the project")
    sys.path.insert(0, str(SHARED / "tools"))
    import reference

    return reference


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for a whole run and its subprocesses: most of the tests' time is compilation."""
    base = tmp_path_factory.getbasetemp()
    folder = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    )
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="session")
def quick_compiler():
    """The environment of a process that runs examples, whose time is mostly compilation."""
    flags = os.environ.get("XLA_FLAGS", "")
    for name, value in QUICK_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):  # In XLA_FLAGS, an option that XLA has dropped ends the process.
            jax.jit(abs, compiler_options={name: value})(1.0)
            flags += f" --{name}={str(value).lower()}"
    return {"XLA_FLAGS": flags.strip(), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}


@pytest.fixture
def here(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, whose JAX settings must stay as they are."""
    monkeypatch.setattr(running, "configure_jax", lambda: None)
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (execute(list(map(str, arguments))), *capsys.readouterr())
