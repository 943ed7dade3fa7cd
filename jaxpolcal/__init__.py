"""Polarimetric calibration for radio astronomy, after van Straten (2004).

The public API is listed in `__init__.pyi`. Each name loads on first use, so that importing the
package neither imports JAX nor changes its configuration.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
