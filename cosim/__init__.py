"""Train RL-DAI frequency controllers, run them in ANDES and confirm the economic dispatch."""

import lazy_loader

__version__ = "0.2.0"

# The public names are those of __init__.pyi. Each is imported on first use, so nobody waits for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
