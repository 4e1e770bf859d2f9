import pytest

from drmcvx import DRMError
from drmcvx.io.estimates import read_vector


@pytest.mark.parametrize(
    "text",
    [
        "-1.5, 2e-05, 3, 4.25",
        "-1.5\r\n2E-5\r\n3\r\n4.25\r\n",
        "[-1.5, 2e-5, 3, 4.25]",
        '{"mele": [-1.5, 2e-5, 3, 4.25], "delr": 7}',
        "[1] -1.5 2e-05 3\n[4] 4.25",
        "alpha[1] beta[1,1]\n-1.5 2e-05\nalpha[2] beta[2,1]\n3 4.25",
        '"","x"\n"1",-1.5\n"2",2e-05\n"3",3\n"4",4.25',
        '"x"\n"1" -1.5\n"2" 2e-05\n"3" 3\n"4" 4.25',
        ",0\n0,-1.5\n1,2e-05\n2,3.0\n3,4.25",
        "c(−1.5, 2e-05, 3, 4.25)",
        "array([-1.5e+00,  2.0e-05,\n  3.0e+00, 4.25e+00])",
        "a1 = -1.5\nb1 = 2e-5\na2 = 3\nb2 = 4.25",
        "\ufeff-1.5;2e-5;3;4.25",
    ],
)
def test_estimates_as_programs_write_them(tmp_path, text):
    (path := tmp_path / "theta.txt").write_bytes(text.encode())
    assert read_vector(path).ravel().tolist() == [-1.5, 2e-5, 3, 4.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 2\n3 NA", "Line 2"), ("1 2 3kg", "'3kg'"), ("theta", "no numbers"), ('{"beta": [1]}', "'theta'")],
)
def test_bad_estimates(tmp_path, text, message):
    (path := tmp_path / "theta.txt").write_text(text)
    with pytest.raises(DRMError, match=message):
        read_vector(path)


@pytest.mark.parametrize(
    "text",
    [
        "0\n-1.5\n2e-05\n3.0\n4.25",
        "0,1\n-1.5,2e-05\n3.0,4.25",
        '"";"x"\n"1";-1,5\n"2";2e-05\n"3";3\n"4";4,25',
        '"x"\n-1,5\n2e-05\n3\n4,25',
    ],
)
def test_the_size_settles_numbered_headers_and_decimal_commas(tmp_path, text):
    (path := tmp_path / "theta.csv").write_text(text)
    assert read_vector(path, [4]).ravel().tolist() == [-1.5, 2e-5, 3, 4.25]


@pytest.mark.parametrize("text", ["0\n1\n2\n3", "0,1\n2,3", "0,1,2,3"])
def test_whole_numbers_of_the_right_size_stay(tmp_path, text):
    (path := tmp_path / "theta.csv").write_text(text)
    assert read_vector(path, [4]).ravel().tolist() == [0, 1, 2, 3]
