"""Airfoil files, written here from a parabolic mean line with a thickness on it."""

import numpy as np
import pytest
from reference import assert_close

import jaxvortex as jv

X = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2
UPPER, LOWER = (np.stack([X, 0.16 * X * (1 - X) + side * 0.15 * np.sqrt(X) * (1 - X)], axis=1) for side in (1, -1))
AROUND = np.concatenate([UPPER[::-1], LOWER[1:]])


def rows(points, form="{:.7f} {:.7f}"):
    return "".join(form.format(*point) + "\n" for point in points)


FILES = {
    "Selig": "NACA 4512\n" + rows(AROUND),
    "Lednicer": f"A name\n 41.  41.\n\n{rows(UPPER)}\n{rows(LOWER)}",
    "lower side first, without a name": rows(AROUND[::-1]),
    "in millimetres, with Fortran's exponents": rows(250 * AROUND, "{:.7e}\t{:.7e}").replace("e", "D"),
    "from a spreadsheet": "\ufeffx;y\r\n" + rows(AROUND, "{:.7f};{:.7f}\r").replace(".", ","),
    "with XFOIL's box and a note": f"Name\n-2.0 3.0 -2.5 3.5\n{rows(AROUND)}\nMeasured in a tunnel\n",
}


@pytest.mark.parametrize("name", FILES)
def test_the_mean_line_is_read_from_each_layout(name, tmp_path):
    (path := tmp_path / "foil.dat").write_text(FILES[name], "utf-8")
    wing = jv.Wing([(0, 0, 0), (0, 1, 0)], 1.0, camber=jv.read_airfoil(path))
    assert_close(wing.camber[1], 0.16 * wing.stations * (1 - wing.stations), 2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Name\n" + rows(AROUND[:60]), "cut short"),
        (f"Name\n41. 41.\n{rows(UPPER)}{rows(LOWER[:-3])}", "announces 82 points, but 79"),
        (f"Name\n{rows(AROUND[:9])}0.8 ......\n{rows(AROUND[9:])}", "line 11.* is not a point"),
        (rows(AROUND[:, ::-1]), "higher than it is long"),
        (rows(np.random.default_rng(0).permutation(AROUND)), "turns back"),
        ("Name\n", "too few"),
    ],
)
def test_a_file_that_is_no_airfoil_is_refused_with_the_cause(text, message, tmp_path):
    (path := tmp_path / "foil.dat").write_text(text)
    with pytest.raises(ValueError, match=f"foil.dat.*{message}"):
        jv.read_airfoil(path)
