import gc
import os
import signal

# Each of the two workers has one core, and more threads would only wait for each other.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def pytest_configure(config):
    # A shell starts a background job with Ctrl-C ignored, and tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # ANDES generates its models' code on first use, and two workers doing so at once would collide.
    if not hasattr(config, "workerinput"):
        import andes

        andes.System(default_config=True)


def pytest_collection_finish():
    # Each ANDES system has Python search all of torch and SymPy for cycles, for a tenth of the tests' time.
    gc.freeze()
    gc.set_threshold(100_000, 5, 20)


def pytest_collection_modifyitems(items):
    # Files with slow tests start first, so that neither worker is left alone with one at the end.
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)
