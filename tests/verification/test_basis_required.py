import pytest

import drmcvx as drm
from drmcvx.cli import main


def test_verify_refuses_automatic_basis():
    with pytest.raises(drm.DRMError):
        drm.DRM([range(20), range(5, 25)]).verify(statistic=1.0)


@pytest.mark.parametrize("flags", [[], ["--basis", "auto"]])
def test_verify_command_requires_basis(tmp_path, capsys, flags):
    path = tmp_path / "data.csv"
    path.write_text("y,g\n" + "".join(f"{value},{'ab'[value % 2]}\n" for value in range(40)))
    assert main(["verify", str(path), "--value", "y", "--group", "g", "--statistic", "1", *flags]) == 2
    assert "--basis" in capsys.readouterr().err
