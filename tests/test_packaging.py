import subprocess
import sys
import zipfile
from pathlib import Path

import drmcvx as drm

ROOT = Path(__file__).parent.parent


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    with zipfile.ZipFile(next(tmp_path.glob(f"drmcvx-{drm.__version__}-*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    sources = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("drmcvx/**/*.py")}
    templates = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("drmcvx/report/templates/*")}
    assert names == sources | templates | {"drmcvx/py.typed"}


def test_the_command_gives_the_same_version():
    done = subprocess.run([sys.executable, "-m", "drmcvx", "--version"], capture_output=True, text=True)
    assert done.stdout.split() == ["drmcvx", drm.__version__]


def test_every_exported_name():
    assert [getattr(drm, name).__name__ for name in drm.__all__] == drm.__all__
