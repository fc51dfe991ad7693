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


AERODYN = f"82  NumCoords ! and the pivot\n! x/c y/c\n0.25 0\n! The outline\n!  x/c  y/c\n{rows(AROUND)}"
OPENVSP = f"GEOM AIRFOIL FILE\nA\n0 Sym Flag\n41 Num Pnts Upper\n41 Num Pnts Lower\n{rows(UPPER)}\n{rows(LOWER)}"
FILES = {
    "Selig": "NACA 4512\n" + rows(AROUND),
    "Lednicer": f"A name\n 41.  41.\n\n{rows(UPPER)}\n{rows(LOWER)}",
    "lower side first, without a name": rows(AROUND[::-1]),
    "in millimetres, with Fortran's exponents": rows(250 * AROUND, "{:.7e}\t{:.7e}").replace("e", "D"),
    "from a spreadsheet": "\ufeffx;y\r\n" + rows(AROUND, "{:.7f};{:.7f}\r").replace(".", ","),
    "with XFOIL's box and a note": f"Name\n-2.0 3.0 -2.5 3.5\n{rows(AROUND)}\nMeasured in a tunnel\n",
    "with a date": f"Name\n{rows(AROUND)}\n1 May 2001\n",
    "with a year": f"Name\n{rows(AROUND)}2001\n",
    "under a header, among other columns": "Note,y/c,x/c\n" + rows(AROUND[:, ::-1], "ok,{:.7f},{:.7f}"),
    "from a CAD program": "X [mm]\tY [mm]\tZ [mm]\n" + rows(250 * AROUND, "{:.7f}\t40\t{:.7f}"),
    "in three columns": rows(AROUND, "{:.7f} {:.7f} 0"),
    "AeroDyn": AERODYN,
    "AeroDyn, inside a polar": f'"DEFAULT" InterpOrd\n1 NonDimArea\n{AERODYN}1 NumTabs\n2 NumAlf\n0 0.1\n5 0.6\n',
    "OpenVSP": OPENVSP,
    "OpenVSP, with numbers alone": f"AIRFOIL FILE\n4 512\n0\n41\n41\n{rows(UPPER)}{rows(LOWER)}",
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
        (f"Name\n{rows(AROUND[:-1])}1.0", "line 82.* is not a point"),
        (AERODYN.removesuffix(rows(AROUND[-1:])), "announces 82 points, but 81"),
        (OPENVSP.removesuffix(rows(LOWER[-1:])), "announces 82 points, but 81"),
        ('1 NonDimArea\n@"DU21 coords.txt"  NumCoords\n', "outline is in the file 'DU21 coords.txt'"),
        (f"x,y\n#DIV/0!,0.0\n{rows(AROUND[1:])}", "line 2.* is not a point"),
        (f"x,y\nNaN,0.0\n{rows(AROUND[1:])}", "line 2.* is not a point"),
        ("x y z\n#N/A 0 0\n" + rows(AROUND[1:], "{:.7f} {:.7f} 0"), "line 2.* is not a point"),
        ("0 NumCoords\n", "has no outline"),
        ("PK\x03\x04", "spreadsheet.* export the outline as text"),
    ],
)
def test_a_file_that_is_no_airfoil_is_refused_with_the_cause(text, message, tmp_path):
    (path := tmp_path / "foil.dat").write_text(text)
    with pytest.raises(ValueError, match=f"foil.dat.*{message}"):
        jv.read_airfoil(path)


def ellipse(points, thickness):
    angle = np.linspace(0, 2 * np.pi, points)
    return np.stack([(1 + np.cos(angle)) / 2, thickness * np.sin(angle) / 2], axis=1)


BLUNT = np.stack([X, 0.15 * np.sqrt(X) * (1 - 0.9 * X)], axis=1)
BLUNT_AROUND = np.concatenate([BLUNT[::-1], BLUNT[1:] * (1, -1)])
SYMMETRIC = {
    "OpenVSP's one side": f"GEOM AIRFOIL FILE\nA\n1 Sym Flag (0 - No, 1 - Yes)\n41 Num Pnts Upper\n{rows(BLUNT)}",
    "a circle": rows(ellipse(37, 1)),
    "a circle with no point on its nose": rows(ellipse(36, 1)),
    "a root that is higher than long": rows(ellipse(37, 1.1)),
    "an upper side that ends early": rows(ellipse(49, 0.3)[2:-1]),
    "a lower side that ends early": rows(ellipse(49, 0.3)[:-1]),
    "a coarse side without its last point": rows(ellipse(15, 0.3)[1:]),
    "a side that starts late": rows(BLUNT) + rows(BLUNT[1:] * (1, -1)),
    "a blunt edge that is closed on one side": rows([*BLUNT_AROUND, BLUNT_AROUND[0]]),
    "a blunt edge that starts from its middle": rows([(1, 0), *BLUNT_AROUND]),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_section_has_no_camber(name, tmp_path):
    (path := tmp_path / "foil.dat").write_text(SYMMETRIC[name])
    np.testing.assert_allclose(jv.read_airfoil(path)(np.linspace(0, 1, 2001)), 0, atol=1e-6)


@pytest.mark.parametrize("kept", [slice(3, None), slice(-3)])
def test_a_cambered_section_keeps_its_slope_where_one_side_has_ended(kept, tmp_path):
    (path := tmp_path / "foil.dat").write_text(rows(AROUND[kept]))
    before, last = jv.read_airfoil(path)(np.array([0.99, 1]))
    assert (last - before) / 0.01 == pytest.approx(0.16 * (1 - 2 * 0.995), rel=0.05)
