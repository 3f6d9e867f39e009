"""What `aet` does before, and without, Firedrake."""

import sys
from pathlib import Path

import pytest
from support import CHECKOUT, run

from aet_firedrake import __version__

STORED_DATA = Path(__file__).parent / "stored" / "1" / "data.vtu"


@pytest.mark.parametrize(
    ("words", "answer"),
    [(["--help"], "reconstruct"), (["--version"], f"aet {__version__}"), (["info", STORED_DATA], "triangles")],
    ids=["help", "version", "info"],
)
def test_answers_without_importing_firedrake(words, answer):
    done = run(sys.executable, "-X", "importtime", "-m", "aet_firedrake", *words)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert answer in done.stdout
    assert "aet_firedrake.cli.main" in imported and not imported & {"firedrake", "petsc4py", "ufl"}


@pytest.mark.parametrize("words", [["demo"], ["info", "data.vtu"]])
def test_without_firedrake_one_line_says_how_to_get_it(words):
    # -S hides every installed package.
    said = run(sys.executable, "-S", "-E", "-m", "aet_firedrake", *words, cwd=CHECKOUT, status=2).stderr
    assert said.count("\n") == 1 and "firedrakeproject.org/install" in said


def test_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (CHECKOUT / "CITATION.cff").read_text()
