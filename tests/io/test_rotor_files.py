"""`read_polar` and `read_blade`, on made-up files in each layout."""

import pickle
import warnings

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


def named(start, lines):
    return "".join(start + line for line in lines.splitlines(keepends=True))


def hawc2(*tables):
    heads = (f"{k} {len(table)} {12 * k}.0 made up, Re = {0.75e6 * k:.3e}\n" for k, table in enumerate(tables, 1))
    return f"1 A set\n{len(tables)}\n" + "".join(head + rows(table) for head, table in zip(heads, tables, strict=True))


def abreast(*tables):
    return rows(np.hstack([tables[0][:, :1], *(table[:, 1:] for table in tables)]))


def qblade(numbers, *tables):
    return (
        f"---QBlade Multi RE Polar File---\n12.0 THICKNESS - in per cent\nREYNOLDS   {numbers}   - the numbers\n\n"
        f"---Polar Data---\nAOA{'  CL  CD  CM' * len(tables)}\n{abreast(*tables)}"
    )


def older_abreast(ids, *tables):
    settings = f"{'0 ' * len(tables)} A stall parameter\n" * 9 + "0.01 " * len(tables)
    return f"An airfoil\nMade up\n{len(tables)} Number of airfoil tables\n{ids}\n{settings}\n{abreast(*tables)}"


OLDER_AERODYN = (
    "An airfoil\nMade up\nA third line\n1 Number of airfoil tables in this file\n0.75 Reynolds number in millions\n"
    + "".join(f"{value} A stall parameter\n" for value in (9, 0, 0, -3, 6.2, 1.4, -0.8, 0.01))
    + rows(TABLE[[0, 1, 1, 2, 3]])
    + "EOT\n"
)
POLARS = {
    "AeroDyn": aerodyn(aerodyn_table(0.75)),
    "older AeroDyn": OLDER_AERODYN,
    "AeroDyn with keywords first": f"NumTabs 1\nRe 0.75 ! In millions\nNumAlf 4\n{rows()}",
    "AeroDyn with five unnamed columns": f"1 NumTabs\n0.75 Re\n4 NumAlf! Rows\n{rows(np.c_[TABLE, -np.ones(4)])}",
    "AeroDyn with decimal commas": aerodyn(aerodyn_table(0.75)).replace(".", ","),
    "HAWC2": hawc2(TABLE),
    "QBlade": qblade("7.5000E+05", TABLE),
    "XFOIL": xfoil("XFOIL Version 6.99"),
    "XFLR5": xfoil("xflr5 v6.61"),
    "no heading": rows(),
    "commas": "Alpha,Cl,Cd,Cm\n" + rows(separator=","),
    "decimal commas": "alpha;cl;cd;cm\n" + rows(separator=";").replace(".", ","),
    "a title that names a column": "Lift and drag of a made-up section\n" + rows(),
    "words among the names": "# Columns: alpha deg cd cl cm\n" + rows(TABLE[:, [0, 2, 1, 3]]),
    "a column of notes": "alpha,cl,cd,cm,source,\n" + rows(separator=",").replace("\n", ",wind tunnel,\n"),
    "a first column of text": "source,alpha,cl,cd,cm\n" + named("Tunnel 2,", rows(separator=",")),
    "text between the columns": "alpha cl ok cd cm\n" + "".join("{} {} yes {} {}\n".format(*row) for row in TABLE),
    "an empty column": "alpha\tcl\tcd\tcdp\tcm\n" + "".join("{}\t{}\t{}\t\t{}\n".format(*row) for row in TABLE),
    "a header far above": "alpha cd cl cm\n" + "# A note\n" * 4 + rows(TABLE[:, [0, 2, 1, 3]]),
    "a long note": "! Cl and Cd are made up, and Cd is" + " very" * 20 + " low at a small AOA\n" + rows(),
    "comments that touch numbers": rows().replace("\n", "! a\n", 1).replace("0800\n", "0800% b\n") + "// c",
    "a comment under a header": "alpha,cl,cd,cm\n" + rows(separator=",").replace("\n", "! a\n", 1),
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("layout", POLARS)
def test_each_layout_gives_the_same_polar(layout, saving, written):
    polar = jv.read_polar(written(POLARS[layout], SAVINGS[saving]))
    np.testing.assert_allclose(np.transpose([np.degrees(polar.angle), polar.lift, polar.drag, polar.moment]), TABLE)
    assert polar.reynolds == (750_000 if any(name in layout for name in ("Aero", "XF", "HAWC2", "QBlade")) else None)


def test_several_tables_or_files_are_sorted_by_their_reynolds_numbers(written):
    doubled = TABLE * [1, 2, 1, 1]
    in_one = written(aerodyn(aerodyn_table(3, doubled), aerodyn_table(0.75)))
    for paths in (in_one, [written(xfoil("XFOIL", "3.000 e 6", doubled)), written(xfoil("XFOIL"))]):
        polar = jv.read_polar(paths)
        np.testing.assert_allclose(polar.reynolds, [0.75e6, 3e6])
        np.testing.assert_allclose(polar.lift, np.outer([1, 2], TABLE[:, 1]))


DOUBLED = TABLE * [1, 2, 1, 1]
SWAPPED = [0, 2, 1, 3]
TWO_NUMBERS = {
    "QBlade": qblade("7.5E+05  3.0E+06", TABLE, DOUBLED),
    "older AeroDyn side by side": older_abreast("3 0.75 Re in millions", DOUBLED, TABLE),
    "older AeroDyn side by side, without moments": older_abreast("0.75 3 In millions", TABLE[:, :3], DOUBLED[:, :3]),
    "one header": f"Re = 7.5e5\nalpha cd cl cm\n{rows(TABLE[:, SWAPPED])}Re = 3e6\n{rows(DOUBLED[:, SWAPPED])}",
    "a column": "re alpha cl cd cm\n" + named("3e6 ", rows(DOUBLED)) + named("7.5e5 ", rows()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("layout", TWO_NUMBERS)
def test_every_table_of_a_file_is_read(layout, written):
    polar = jv.read_polar(written(TWO_NUMBERS[layout]))
    np.testing.assert_allclose(polar.reynolds, [0.75e6, 3e6])
    np.testing.assert_allclose([polar.lift, polar.drag], [np.outer([1, 2], TABLE[:, 1]), [TABLE[:, 2]] * 2])


def test_three_tables_side_by_side_are_not_confused_with_their_settings(written):
    polar = jv.read_polar(written(older_abreast("1 2 3 In millions", TABLE, TABLE, DOUBLED)))
    np.testing.assert_allclose(polar.lift, np.outer([1, 1, 2], TABLE[:, 1]))


FLAPS = aerodyn(aerodyn_table(1), aerodyn_table(1, DOUBLED).replace("0 UserProp", "10 UserProp"))
UNLIKE = {
    "UserProp 10": FLAPS,
    "HAWC2's airfoil 2 of set 1, 24% thick": hawc2(TABLE, DOUBLED),
    "airfoil 'test 15'": xfoil("XFOIL") + xfoil("XFOIL", "3 e 6", DOUBLED).replace("TEST 12", "TEST 15"),
    "airfoil '2412'": "airfoil re alpha cl cd cm\n" + named("a 1e5 ", rows()) + named("2412 2e5 ", rows(DOUBLED)),
    "reynolds=": older_abreast("0 10 Table ID", TABLE, DOUBLED),
    "from line 2": "alpha cl cd cm cl cd cm\n" + abreast(TABLE, DOUBLED),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trait", UNLIKE)
def test_tables_that_may_differ_in_more_than_the_reynolds_number_are_left_to_the_caller(trait, written):
    path = written(UNLIKE[trait])
    with pytest.raises(ValueError, match=f"Choose one: table=0 .*; table=1 .*{trait}"):
        jv.read_polar(path)
    for k in (0, 1):
        np.testing.assert_allclose(jv.read_polar(path, table=k).lift, (k + 1) * TABLE[:, 1])
    assert jv.read_polar(path, table=[1, 0], reynolds=[1e5, 1e6]).lift[0, 1] == 0.6


def test_reynolds_numbers_from_the_caller_do_not_blend_flap_settings(written):
    with pytest.raises(ValueError, match="differ in more than the Reynolds number"):
        jv.read_polar(written(FLAPS), reynolds=[1e5, 1e6])


@pytest.mark.parametrize(("table", "message"), [(2, "has no table 2"), (-1, "counted from 0"), (0.5, "counted from 0")])
def test_a_table_that_is_not_there_is_refused(table, message, written):
    with pytest.raises(ValueError, match=message):
        jv.read_polar(written(FLAPS), table=table)


def test_files_that_name_different_airfoils_are_not_blended_in_silence(written):
    with pytest.warns(UserWarning, match="airfoil 'test 12' and airfoil 'test 15'"):
        jv.read_polar([written(xfoil("XFOIL")), written(xfoil("XFOIL", "3 e 6").replace("TEST 12", "TEST 15"))])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (aerodyn(aerodyn_table(1)) + aerodyn_table(2, DOUBLED), "line 28: NumTabs is 1.* table=0"),
        (aerodyn(aerodyn_table(1)) + "20 1 0.2 0\n", "line 19: the rows from here on are left out"),
        ("alpha cl cd cm\n-12 -0.8\n" + rows(), "line 2: .* left out"),
        ("-12 failed 0.1 0\n" + rows(), "line 1: .* left out"),
        (rows() + "20 not converged\n", "line 5: .* left out"),
        ("alpha cl cd cm cl(fit)\n" + rows(np.c_[TABLE, np.ones(4)]), "only the first column of each name"),
        (rows(TABLE[[0, 1, 1, 2, 3]] + np.outer([0, -1, 1, 0, 0], [0, 0.005, 0, 0])), "line 3: .* Their mean is read"),
    ],
)
def test_nothing_is_left_out_or_averaged_without_a_warning(text, message, written):
    with pytest.warns(UserWarning, match=message) as caught:
        np.testing.assert_allclose(jv.read_polar(written(text)).lift, TABLE[:, 1])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_one_row_of_aerodyn_holds_at_every_angle(written):
    polar = jv.read_polar(written(aerodyn(aerodyn_table(1, np.array([[0, 0.1, 0.5, 0]])))))
    np.testing.assert_allclose(polar(np.array([-3, 0, 1.0])), np.outer([0.1, 0.5, 0], np.ones(3)))


def test_a_short_table_cuts_no_other(written):
    paths = [written(xfoil("XFOIL", f"{k} e 6", TABLE[:3] if k == 3 else TABLE)) for k in (1, 2, 3)]
    with pytest.warns(UserWarning, match=r"2.dat has a table from -10° to 8.5° only"):
        polar = jv.read_polar(paths)
    np.testing.assert_allclose([each(np.radians(15), 2e6).lift for each in (polar, polar.extended())], 1.25)
    with pytest.warns(jv.ResolutionWarning, match="angle is beyond"):
        polar(np.radians(15), 2.5e6)


def test_tables_with_other_angles_keep_their_curves_and_compile_nothing(written, caplog):
    other = np.c_[[-10, -3, 4, 11, 15], np.ones((5, 3)) / 10]
    paths = [written(xfoil("XFOIL")), written(xfoil("XFOIL", "3 e 6", other))]
    with jax.log_compiles():
        polar = jv.read_polar(paths)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(np.degrees(polar.angle), [-10, -3, 0, 4, 8.5, 11, 15])
    np.testing.assert_allclose(polar.lift[0], jv.read_polar(paths[0])(polar.angle).lift, atol=1e-14)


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
        ("alpha,cl,cd,cm,foil\n#N/A,0,0.1,0,A b\n" + rows(separator=",").replace("\n", ",A b\n"), "line 2.*not a row"),
        ("foil,alpha,cl,cd,cm\nA 1,-20,0,0.1,#REF!\n" + named("A 1,", rows(separator=",")), "line 2.*not a row"),
        ("4 NumAlf\nn/a -0.9 0.05 0\n" + rows(), "line 2.*not a row of numbers"),
        (rows().replace("0.0300", "3%"), "line 1.*not a row of numbers"),
        (FLAPS.replace("2 NumTabs", "3 NumTabs"), "declares 3 tables, but has 2"),
        (hawc2(TABLE, TABLE).partition("2 4 24")[0], "declares 2 tables, but has 1"),
        (qblade("1E+05  1E+06", TABLE), "declares 2 tables, but has 1"),
        (older_abreast("1 2 In millions", TABLE, TABLE[:, :3]), "cl, cd and perhaps cm of 2 tables"),
        (older_abreast("1 2 In millions", TABLE, TABLE).replace("  0.0300", "", 1), "has 7 numbers, and not 6"),
        (
            "MADE UP".ljust(30)
            + "020202020202\n"
            + "         0.000  0.500\n  -5.00 -0.500 -0.600\n   5.00  0.500  0.600\n" * 3,
            "is a C81 table",
        ),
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


def test_a_blade_does_not_lose_its_tip_in_silence(written):
    with pytest.warns(UserWarning, match="line 4: .* left out"):
        jv.read_blade(written(UIUC_BLADE.replace("0.04    9.0", "see note")), tip_radius=1)
    with pytest.warns(UserWarning, match="line 9: the rows from here on are left out"):
        jv.read_blade(written(AERODYN_BLADE.replace("3 NumBlNds", "NumBlNds 2")), hub_radius=1)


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


@pytest.mark.parametrize("between", ["", "\n", "\n# alpha (deg),cl,cd\n"])
def test_a_comment_with_another_reynolds_number_begins_another_table(between, tmp_path):
    first, second = "0,.2,.01\n5,.7,.01\n10,1.0,.02\n", "-1,.1,.01\n4,.7,.02\n11,1.4,.05\n"
    (path := tmp_path / "blocks.csv").write_text(f"alpha (deg),cl,cd\n# Re = 1e5\n{first}{between}# Re = 1e6\n{second}")
    polar = jv.read_polar(path)
    np.testing.assert_allclose(polar.reynolds, [1e5, 1e6])
    np.testing.assert_allclose(polar(np.radians([10, 11]), [1e5, 1e6]).lift, [1.0, 1.4])


def test_rows_that_go_over_the_angles_again_with_another_lift_are_not_blended_in_silence(tmp_path):
    up = "alpha,cl,cd\n0,.2,.01\n10,1.2,.02\n14,1.4,.03\n18,.8,.2\n"
    (path := tmp_path / "sweep.csv").write_text(up + "15,.8,.15\n11,.8,.1\n")
    with pytest.warns(UserWarning, match="line 6.*gone over again"):
        jv.read_polar(path)
    path.write_text(up + "-2,0,.01\n-4,-.2,.01\n5,.71,.01\n")
    with warnings.catch_warnings(action="error"):
        assert len(jv.read_polar(path).angle) == 7
