"""Fast iterative tomographic reconstruction on a CPU."""

import lazy_loader

# The names are listed in `__init__.pyi`. Importing each on first use lets the command line start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
