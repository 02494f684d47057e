def pytest_configure(config):
    # ANDES generates its models' code on first use, and two workers doing so at once would collide.
    if not hasattr(config, "workerinput"):
        import andes

        andes.System(default_config=True)
