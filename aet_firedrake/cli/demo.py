"""aet demo"""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..core.errors import InputError
from ..core.parallel import on_root
from ..files import results
from ..files.meshes import read_mesh
from ..outputs import file_hash
from ..simulation import simulate
from . import reconstruct
from .arguments import parse
from .console import say
from .inputs import WORLD

_DATA = "data.vtu"


def run(flags: Namespace) -> None:
    folder: Path = flags.output
    names, remedy = [*results.RESULT_FILES, results.RESTART, _DATA], "choose another folder with -o"
    on_root(WORLD, lambda: results.check_outputs(folder, names, [], may_replace=_is_own(folder), remedy=remedy))
    say("Simulating three power densities with 1% noise. A first run also compiles its kernels.")
    dataset = simulate("shapes", noise=0.01)
    dataset._whole = dataset._whole and replace(dataset._whole, metadata=dataset._whole.metadata | {"demo": True})
    on_root(WORLD, lambda: results.remove(folder, results.RESULT_FILES))
    dataset.write(folder / _DATA)
    reconstruct.run(parse(["reconstruct", f"--output={folder}", "--overwrite", "--", str(folder / _DATA)]))


def _is_own(folder: Path) -> bool:
    """Whether the folder holds the demo's data, and no result of other data."""
    try:
        summary = results.finished_summary(folder)
        is_demo = read_mesh(folder / _DATA).metadata.get("demo", False)
        return is_demo and (summary is None or summary["input"]["sha256"] == file_hash(folder / _DATA))
    except (InputError, KeyError):
        return False
