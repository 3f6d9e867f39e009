"""Print where this Python's Firedrake is, if it is recent enough, without the seconds that importing it takes."""

from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec

OLDEST_SUPPORTED = (2026, 10)

try:
    release = tuple(int(part) for part in version("firedrake").split(".")[:2])
except PackageNotFoundError:
    release = ()
if release >= OLDEST_SUPPORTED and (spec := find_spec("firedrake")):
    print(spec.origin)
