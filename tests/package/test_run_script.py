"""./run and the install, short of the long build, which scripts/check-container covers."""

import shutil
import sys

from support import CHECKOUT, run


def test_a_second_clone_shares_the_environment_and_runs_its_own_code(tmp_path):
    for name in ("aet_firedrake", "scripts"):
        shutil.copytree(CHECKOUT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(CHECKOUT / "run", tmp_path)
    with (tmp_path / "aet_firedrake" / "__init__.py").open("a") as file:
        file.write('__version__ = "of the second clone"\n')
    done = run(tmp_path / "run", "aet", "--version", cwd=CHECKOUT)
    assert (done.stdout, done.stderr) == ("aet of the second clone\n", "")


def test_a_nested_run_keeps_the_environment_when_the_cache_folder_has_moved(tmp_path):
    print_prefix = "python", "-c", "import sys; print(sys.prefix)"
    outer = run(CHECKOUT / "run", *print_prefix)
    nested = run(CHECKOUT / "run", "env", f"XDG_CACHE_HOME={tmp_path}", CHECKOUT / "run", *print_prefix)
    assert (nested.stdout, nested.stderr) == (outer.stdout, "")
    assert not (tmp_path / "aet_firedrake").exists()


def test_a_firedrake_that_is_importable_is_found():
    assert run(sys.executable, CHECKOUT / "scripts" / "find_firedrake.py").stdout.endswith("firedrake/__init__.py\n")
    assert run(sys.executable, "-S", CHECKOUT / "scripts" / "find_firedrake.py").stdout == ""


def test_without_a_command_it_shows_its_usage():
    assert "usage" in run(CHECKOUT / "run", status=2).stderr
