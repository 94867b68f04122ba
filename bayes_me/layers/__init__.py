"""The mathematics of the models as PyTensor graphs, ready for your own ``pm.Model``."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
