"""The parts of hat-drivers that the outstation uses, without the 5 MB that `hat.json` would take.

That package loads YAML and JSON Schema libraries, and the drivers want only its type `Data`, for annotations.
So a stand-in takes its place while they are imported.
"""

import sys
from types import ModuleType

_stand_in = ModuleType("hat.json")
vars(_stand_in)["Data"] = object
sys.modules.setdefault("hat.json", _stand_in)
try:
    from hat.drivers import iec104, net
finally:
    if sys.modules["hat.json"] is _stand_in:
        del sys.modules["hat.json"]

__all__ = ["iec104", "net"]
