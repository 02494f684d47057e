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


# Started first, so that neither worker is left alone with a long file at the end.
_SLOWEST = (
    "package",
    "built_in",
    "sweep_cluster",
    "reading",
    "ieee39",
    "training",
    "training_options",
    "units_in_andes",
    "dispatch_in_the_loop",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _SLOWEST)
