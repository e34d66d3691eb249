"""An installed heliobeam runs the demo away from the checkout. Its dependencies are borrowed, not fetched."""

import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGED = ("heliobeam", "pyproject.toml", "setup.py", "README.md", "LICENSE", ".gitignore")
pytestmark = pytest.mark.slow


def call(*command, cwd):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))
    }
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "dist", ".", cwd=source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for command in (["init"], ["add", "."], [*identity, "commit", "--message", "Copy"]):
        call("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


def files_in(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if "__pycache__" not in path.parts}


def install(tmp_path, requirement):
    """The installed command, once the package has proved to be there whole."""
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / PACKAGED[0], source / PACKAGED[0], ignore=shutil.ignore_patterns("__pycache__"))
    for name in PACKAGED[1:]:
        shutil.copy(ROOT / name, source)
    copied = files_in(source / PACKAGED[0])
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        requirement(source),
        cwd=tmp_path,
    )
    shutil.rmtree(source)
    # Folders named in a .pth file come last, and their own .pth files (an editable install) are not read.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))

    assert str(packages) in call(python, "-c", "import heliobeam; print(heliobeam.__file__)", cwd=tmp_path)
    assert files_in(packages / PACKAGED[0]) == copied
    return environment / "bin" / "heliobeam"


def test_an_install_from_git_has_every_file_and_the_command(tmp_path):
    assert "assess" in call(install(tmp_path, git_url), "--help", cwd=tmp_path)


def test_an_installed_wheel_runs_the_demo(tmp_path):
    assert "simulated" in call(install(tmp_path, wheel), "demo", cwd=tmp_path)
    assert all(
        (tmp_path / "demo-output" / name).stat().st_size > 10_000 for name in ("map.png", "report.html")
    )
