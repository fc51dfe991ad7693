"""`read_polar` and `read_blade`, on made-up files in each layout."""

import pickle

import jax
import numpy as np
import pytest

import jaxvortex as jv

TABLE = np.array([[-10, -0.7, 0.03, -0.02], [0, 0.3, 0.01, -0.08], [8.5, 1.1, 0.02, -0.07], [15, 1.25, 0.09, -0.05]])


def rows(table=TABLE, separator="  "):
    return "".join(separator.join(f"{value:.4f}" for value in row) + "\n" for row in table)


def aerodyn_table(millions, table=TABLE):
    keys = f'{millions} Re ! In millions\n0 UserProp\nTrue InclUAdata\n-3.2 alpha0\n"DEFAULT" T_f0\n'
    return f"! A table\n{keys}{len(table)} NumAlf ! Rows\n! Alpha Cl Cd Cm\n! (deg) (-) (-) (-)\n{rows(table)}"


def aerodyn(*tables):
    return f'! AirfoilInfo\n"DEFAULT" InterpOrd\n1 NonDimArea\n0 NumCoords\n{len(tables)} NumTabs\n' + "".join(tables)


def xfoil(program, reynolds="0.750 e 6", table=TABLE):
    wide = np.column_stack([table[:, :3], table[:, 2] / 3, table[:, 3], np.full((len(table), 2), 0.5)])
    return (
        f"{program}\n\n Calculated polar for: TEST 12\n\n 1 1 Reynolds number fixed    Mach number fixed\n\n"
        f" Mach =   0.000     Re =     {reynolds}     Ncrit =   9.000\n\n"
        f"  alpha    CL     CD      CDp     Cm    Top Xtr Bot Xtr\n ------ ------ ------ ------\n{rows(wide)}"
    )


OLDER_AERODYN = (
    "An airfoil\nMade up\nA third line\n1 Number of airfoil tables in this file\n0.75 Reynolds number in millions\n"
    + "".join(f"{value} A stall parameter\n" for value in (9, 0, 0, -3, 6.2, 1.4, -0.8, 0.01))
    + rows(TABLE[[0, 1, 1, 2, 3]])
    + "EOT\n"
)
POLARS = {
    "AeroDyn": aerodyn(aerodyn_table(0.75)),
    "older AeroDyn": OLDER_AERODYN,
    "XFOIL": xfoil("XFOIL Version 6.99"),
    "XFLR5": xfoil("xflr5 v6.61"),
    "no heading": rows(),
    "commas": "Alpha,Cl,Cd,Cm\n" + rows(separator=","),
    "decimal commas": "alpha;cl;cd;cm\n" + rows(separator=";").replace(".", ","),
    "a title that names a column": "Lift and drag of a made-up section\n" + rows(),
    "words among the names": "# Columns: alpha deg cd cl cm\n" + rows(TABLE[:, [0, 2, 1, 3]]),
    "a column of notes": "alpha,cl,cd,cm,source,\n" + rows(separator=",").replace("\n", ",wind tunnel,\n"),
    "other orders": "cd\tAoA (deg)\tcm\tcl\n" + rows(TABLE[::-1][:, [2, 0, 3, 1]], "\t"),
}
SAVINGS = {
    "as it is": str.encode,
    "on Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "in capitals, as UTF-16": lambda text: text.upper().rstrip().encode("utf-16"),
}
AERODYN_BLADE = (
    "--- AERODYN BLADE ---\nMade up\n=== Blade Properties ===\n3 NumBlNds - Nodes\n"
    "BlSpn BlCrvAC BlSwpAC BlCrvAng BlTwist BlChord BlAFID\n(m) (m) (m) (deg) (deg) (m) (-)\n"
    "0 0 0 0 12 2.0 1\n10 0 0 0 6 1.5 2\n20 0 0 0 -1 0.5 2\n\n! A stray row\n21 0 0 0 0 0.1 2\n"
)
UIUC_BLADE = "r/R    c/R     beta\n0.15   0.12   35.0\n0.60   0.18   17.5\n1.00   0.04    9.0\n"


@pytest.fixture
def written(tmp_path):
    def write(text, saving=str.encode):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.dat").write_bytes(saving(text))
        return path

    return write


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("layout", POLARS)
def test_each_layout_gives_the_same_polar(layout, saving, written):
    polar = jv.read_polar(written(POLARS[layout], SAVINGS[saving]))
    np.testing.assert_allclose(np.transpose([np.degrees(polar.angle), polar.lift, polar.drag, polar.moment]), TABLE)
    assert polar.reynolds == (750_000 if "Aero" in layout or "XF" in layout else None)


def test_several_tables_or_files_are_sorted_by_their_reynolds_numbers(written):
    doubled = TABLE * [1, 2, 1, 1]
    in_one = written(aerodyn(aerodyn_table(3, doubled), aerodyn_table(0.75)))
    for paths in (in_one, [written(xfoil("XFOIL", "3.000 e 6", doubled)), written(xfoil("XFOIL"))]):
        polar = jv.read_polar(paths)
        np.testing.assert_allclose(polar.reynolds, [0.75e6, 3e6])
        np.testing.assert_allclose(polar.lift, np.outer([1, 2], TABLE[:, 1]))


def test_small_angles_without_a_unit_are_asked_about(written):
    path = written(rows(TABLE * [0.2, 1, 1, 1]))
    with pytest.raises(ValueError, match='Give unit="degrees" or unit="radians"'):
        jv.read_polar(path)
    assert jv.read_polar(path, unit="radians").angle[-1] == 3
    assert jv.read_polar(path, unit="degrees").angle[-1] == np.radians(3)


def test_columns_with_unknown_names_are_not_read_in_silence(written):
    with pytest.warns(UserWarning, match="are read as alpha cl cd cm"):
        jv.read_polar(written("Winkel ca cw cm\n" + rows()))


def test_a_full_turn_in_radians_needs_no_unit(written):
    polar = jv.read_polar(written("A title\n50000\n0\n-3.14159 0 0.04\n0 0.4 0.02\n3.14159 0 0.04\n"))
    assert (polar.angle[-1], polar.reynolds) == (3.14159, 50000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (aerodyn(aerodyn_table(1)).rsplit("\n", 2)[0], "declares 4 rows, but 3 follow"),
        (rows() + "0 0.9 0.01 0\n", "has this angle too"),
        ("Table of alpha cl cd\n" + rows(), "more names than the 4 columns"),
        (rows() + "16 1.2 nan 0\n", "not a row of numbers"),
        ("n/a -0.9 0.05 0\n" + rows(), "line 1.*not a row of numbers"),
        (rows(separator=",").replace("8.5000", "#DIV/0!"), "line 3.*not a row of numbers"),
        (rows() + "nan 1.2 0.1 0\n", "line 5.*not a row of numbers"),
        ("1 0\n0.5 0.06\n0 0\n0.5 -0.06\n1 0\n", "read_airfoil"),
    ],
)
def test_a_faulty_polar_is_refused(text, message, written):
    with pytest.raises(ValueError, match=message):
        jv.read_polar(written(text))


@pytest.mark.parametrize("saving", SAVINGS)
def test_blades_come_in_the_units_and_signs_of_rotor(saving, written):
    turbine = jv.read_blade(written(AERODYN_BLADE, SAVINGS[saving]), hub_radius=1.5)
    np.testing.assert_allclose(turbine, [[1.5, 11.5, 21.5], [2, 1.5, 0.5], np.radians([-12, -6, 1]), [0, 1, 1]])
    propeller = jv.read_blade(written(UIUC_BLADE, SAVINGS[saving]), tip_radius=2)
    np.testing.assert_allclose(propeller[:3], [[0.3, 1.2, 2], [0.24, 0.36, 0.08], np.radians([35, 17.5, 9])])


BENT_BLADE = AERODYN_BLADE.replace("10 0 0", "10 -0.5 0.1").replace("20 0 0", "20 -2 0.3")


@pytest.mark.filterwarnings("error")
def test_a_blade_has_the_offsets_of_its_file_and_is_still_a_tuple_of_four(written):
    blade = jv.read_blade(written(BENT_BLADE), hub_radius=1.5)
    assert len(blade) == 4
    assert blade._fields == tuple(blade._asdict()) == ("radius", "chord", "twist", "airfoil")
    copies = pickle.loads(pickle.dumps(blade)), blade._replace(chord=2 * blade.chord), jax.jit(lambda b: b)(blade)
    for copy in (blade, *copies):
        np.testing.assert_allclose(
            [copy[0], copy.prebend, copy.presweep], [[1.5, 11.5, 21.5], [0, -0.5, -2], [0, 0.1, 0.3]]
        )
    np.testing.assert_allclose(jax.tree.map(lambda column: column[1:], blade).prebend, [-0.5, -2])
    np.testing.assert_allclose(blade._replace(prebend=np.ones(3)).prebend - blade.prebend, [1, 1.5, 3])


def test_a_propeller_table_has_no_offsets(written):
    blade = jv.read_blade(written(UIUC_BLADE), tip_radius=1)
    np.testing.assert_array_equal([blade.prebend, blade.presweep], np.zeros((2, 3)))


def test_a_blade_may_name_its_airfoils_in_a_last_column(written):
    blade = jv.read_blade(written(UIUC_BLADE.replace("\n", "  airfoil\n")), tip_radius=1)
    np.testing.assert_allclose(blade.chord, [0.12, 0.18, 0.04])


@pytest.mark.parametrize(("text", "message"), [(AERODYN_BLADE, "Give hub_radius"), (UIUC_BLADE, "Give tip_radius")])
def test_a_blade_asks_for_the_radius_that_its_file_lacks(text, message, written):
    with pytest.raises(ValueError, match=message):
        jv.read_blade(written(text))


@pytest.mark.parametrize("radius", ["0.15", "0.60", "1.00"])
def test_a_section_with_a_bad_cell_is_not_passed_over(radius, written):
    with pytest.raises(ValueError, match="not a row of numbers"):
        jv.read_blade(written(UIUC_BLADE.replace(radius, "n/a")), tip_radius=1)
