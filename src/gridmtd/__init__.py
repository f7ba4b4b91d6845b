"""Plan moving target defence for power grids.

    >>> import gridmtd
    >>> gridmtd.plan("case14").stealthy_dimension
    6

Names are imported when first used, so that the command starts quickly.
"""

import lazy_loader

__version__ = "1.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
