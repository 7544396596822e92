"""Tables as people have them: in any dialect, in workbooks and DataFrames, with summaries."""

import csv
import io
import logging
import sys
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsvi import InputError
from jaxsvi.cli import main
from jaxsvi.files import quick, read_matrix, read_network, read_problem, read_scenarios, sources

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARED = Path(__file__).parents[2].parent / "shared" / "files"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def saved(content, name="t.csv", encoding="utf-8"):
        if isinstance(content, str):
            (folder / name).write_bytes(content.encode(encoding))
            return folder / name
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in content.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(folder / "t.xlsx")
        return folder / "t.xlsx"

    return saved


@settings(max_examples=300)
@given(st.data())
def test_a_random_table_in_a_random_dialect_reads_back(saved, data):
    pick = lambda *choices: data.draw(st.sampled_from(choices))  # noqa: E731
    names = data.draw(st.permutations(["North", "Süd", "New York", "a;b", "x,y"]))[: pick(2, 3, 5)]
    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    values = rng.normal(0, pick(1, 1e3, 1e7), (pick(1, 2, 70), len(names))).round(
        pick(0, 2, 3, 6, 17)
    )
    decimal, group = pick(
        *[(".", g) for g in ("", ",", "'")], *[(",", g) for g in ("", ".", "\xa0")]
    )
    form, marks = pick("{}", "{} €", " {} "), str.maketrans({".": decimal, ",": group})
    order, unit = rng.permutation(len(names)), pick("", " (MW)")
    rows = [[names[i] + unit for i in order]]
    rows += [[form.format(f"{v:,}".translate(marks)) for v in row[order]] for row in values]
    if pick(False, True):
        rows = [[f"case {i}" if i else "scenario", *row] for i, row in enumerate(rows)]
    text, quoting = io.StringIO(), pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    options = {"delimiter": pick(*",;\t|"), "lineterminator": pick("\n", "\r\n", "\n\n")}
    csv.writer(text, quoting=quoting, **options).writerows(rows)
    title = pick("", "Prices of 2024\n\n", "# made today\n")
    path = saved(title + text.getvalue(), encoding=pick("utf-8", "utf-8-sig", "utf-16"))
    for long in (quick.LONG, 1):
        with mock.patch.object(quick, "LONG", long):
            np.testing.assert_array_equal(read_scenarios(path, names, decimal=decimal).rows, values)


ODD_CELLS = [
    "1.200",
    "1,200",
    "2.5",
    "2,5",
    "",
    "nan",
    "inf",
    "1e",
    "1-2",
    "1_0",
    '"',
    '"4"',
    " 5",
    "True",
]
ODD_CELLS += ["1;2", "# x", "Total", "0x1F", "1d2", "9" * 30, "\n", "0,5-", "Inf", "i2", "12:30"]


@settings(max_examples=400)
@given(
    st.sampled_from(["7", "0.5", "0,5"]),
    st.sampled_from(";\t"),
    st.lists(st.tuples(st.integers(0, 2), st.sampled_from(ODD_CELLS)), min_size=1, max_size=2),
    st.integers(30, 300),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_quick_parser_agrees_with_the_careful_one_on_an_odd_late_row(
    saved, usual, separator, odd, block
):
    late = [dict(odd).get(i, cell) for i, cell in enumerate(["x", usual, usual])]
    rows = [["case", "a", "b"], *[["x", usual, usual]] * 70, late, ["y", "1", "1"]]
    path, found = saved("".join(separator.join(row) + "\n" for row in rows)), []
    for long in (quick.LONG, 1):
        with mock.patch.multiple(quick, LONG=long, _BLOCK=block):
            try:
                found.append(read_scenarios(path).rows.tolist())
            except InputError as error:
                found.append(str(error))
    assert found[0] == found[1]


@pytest.mark.parametrize("block", [1, 3, 5, 8, 1000])
def test_the_quick_parser_joins_its_blocks_wherever_they_are_cut(saved, block, monkeypatch):
    monkeypatch.setattr("jaxsvi.files.numerals.Numerals.read", None)  # so no careful reading
    path = saved("id,a,b\nx,1,2\n7,3.5,4\nz z,5,-6\n8,7,1e3\n")
    with mock.patch.multiple(quick, LONG=1, _BLOCK=block):
        assert read_scenarios(path).rows.tolist() == [[1, 2], [3.5, 4], [5, -6], [7, 1000]]


@pytest.mark.parametrize("block", [1, 1000])
def test_a_label_of_two_lines_is_one_cell_even_across_blocks(saved, block):
    with mock.patch.multiple(quick, LONG=1, _BLOCK=block):
        table = read_scenarios(saved('case,a,b\nx,1,2\n"y,9\nz",3,4\nw,5,6\n\n'))
    assert table.rows.tolist() == [[1, 2], [3, 4], [5, 6]]


def test_the_quick_parser_keeps_as_text_what_pandas_would_take_for_truth_values(saved):
    path = saved("source,target,capacity,directed\nTrue,b,1,true\nFALSE,c,2.5,true\n")
    with mock.patch.object(quick, "LONG", 1):
        graph = read_network(path)
    assert graph.is_directed()
    assert list(graph.edges(data="capacity")) == [("True", "b", 1), ("FALSE", "c", 2.5)]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("case,a,b\nx,2,5\ny,4,9\n,6,14\n", 4),
        ("case,a,b\nx,2,5\ny,4,9\nMittelwert,3,7\nStdev,1.41,2.83\n", 4),
        ("case,a,b\nx,2,5\ny,4,9\nz,3,1\nMax.,4,9\n", 5),
        ("case,a,b\nx,2,5\ny,4,9\nSubtotal east,6,14\nz,1,1\n", 4),
        ("case,a,b\nTotal,6,14\nx,2,5\ny,4,9\n", 2),
    ],
)
def test_a_row_of_statistics_is_named(saved, text, line):
    for read in (read_scenarios, read_matrix):
        with pytest.raises(InputError, match=f":{line}: .*(sums up the others|is missing)"):
            read(saved(text))


def test_a_scenario_that_only_looks_like_a_summary_is_kept(saved):
    for text in ("low,1\naverage,2\nhigh,3\n", "min,1\nmean,2\nmax,4\n", "a,1\nb,2\nc,3\n"):
        assert len(read_scenarios(saved("case,x\n" + text)).rows) == 3
    with pytest.warns(UserWarning, match=":5: .*'Yhteensä' looks like a total"):
        read_scenarios(saved("case,a,b,c\nx,1,2,3\ny,1,2,3\nz,1,1,1\nYhteensä,3,5,7\n"))


def test_money_is_read_and_no_column_of_amounts_is_lost(saved):
    table = read_scenarios(saved('case,a,b\nx,"$1,200.50",(3)\ny,-$2,£4\n'))
    assert table.rows.tolist() == [[1200.5, -3], [-2, 4]]
    for cells, cause in [
        ("$1 €2", "both"),
        ("1\xa0200\xa0kr 5\xa0kr", "not a"),
        ("<1 <2", "not a"),
    ]:
        with pytest.raises(InputError, match=f"column 'b' .*{cause}"):
            read_scenarios(saved("a;b\n1;{}\n2;{}\n".format(*cells.split(" "))))
    with pytest.warns(UserWarning, match="column 'b' has no plain numbers"):
        read_scenarios(saved("a,b\n1,5kg\n"))


def test_a_minus_may_trail_a_number_that_cannot_be_a_range(saved):
    table = read_scenarios(saved("age;a;b\n15-64;1.200,50-;2\n65-;3;0,3-\n"))
    assert table.names == ("a", "b") and table.rows.tolist() == [[-1200.5, 2], [3, -0.3]]
    for cell in ("65-", "5,-", "-1,5-"):
        with pytest.raises(InputError, match=r":3: column 'b' is .* not a number"):
            read_scenarios(saved(f"a;b\n1;2\n3;{cell}\n"))


@pytest.mark.parametrize(("name", "chance"), [("Prob. [%]", "14"), ("probability", "0.14")])
def test_probabilities_may_be_percentages_and_rounded(saved, name, chance):
    table = read_scenarios(saved(f"a,{name}\n" + f"1,{chance}\n" * 7))
    assert table.names == ("a",) and table.weights == pytest.approx(1 / 7)
    with pytest.raises(InputError, match="cut short"):
        read_scenarios(saved("a,probability\n" + "1,0.05\n" * 19))


@pytest.mark.parametrize(
    "text",
    [
        "plant,2030,2035\nA,8,5\nB,7,2\n",
        "from\\to,11,12\n11,8,5\n12,7,2\n",
        "z,7,3\n3,5,8\n7,2,7\n",
        "zone,1.0,2.0\n1,8,5\n2,7,2\n",
        "z,7.0,3.0\n3.0,5,8\n7.0,2,7\n",
        "zone,1,2\n2.0,5,8\n1.0,2,7\n",
        ",1.0,2.0\nA,8,5\nB,7,2\n",
        "A,8,5\nB,7,2\n",
        "Unnamed: 0,a,b\n0,8,5\n1,7,2\n",
    ],
)
def test_a_matrix_may_be_labelled_by_years_or_zones(saved, text):
    assert read_matrix(saved(text)).tolist() == [[8, 5], [7, 2]]


def test_a_first_row_that_rises_is_no_header_by_that_alone(saved):
    for label in ("A", "1/2/2024"):
        assert read_matrix(saved(f"{label},1,2\nB,3,4\n")).tolist() == [[1, 2], [3, 4]]
    assert read_matrix(saved("A,2000.0,2100.0\nB,3.0,4.0\n")).tolist() == [[2000, 2100], [3, 4]]


def firms_from(saved, path):
    markets = '[markets]\nnames = ["M"]\nslope = 1\nintercept = 50\n'
    text = f"version = 1\nkind = 'cournot'\n[firms]\nfile = '{path}'\n{markets}"
    return saved(text, "firms.toml")


def test_a_point_between_tabs_is_ambiguous(saved):
    problem = firms_from(saved, saved("capacity\tfirm\tcost\n3.400\tA\t1\n"))
    with pytest.raises(InputError, match=r":2: '3.400' could be 3.4 or 3400"):
        read_problem(problem)
    assert read_problem(problem, decimal=",").capacity.item() == 3400
    with pytest.raises(InputError, match=r":2: '3.400' could be 3.4 or 3400"):
        read_scenarios(saved("a\tb\n1\t3.400\n"))


def test_an_unsigned_matrix_market_file_is_read(tmp_path):
    scipy.io.mmwrite(tmp_path / "m.mtx", np.uint64([[1, 2], [3, 4]]), field="unsigned-integer")
    assert read_matrix(tmp_path / "m.mtx").tolist() == [[1, 2], [3, 4]]


BOOK = {
    "Prices": [["Forecast"], [], ["case", "b", "a"], ["x", 1.234, 2], ["y", 1e-7, -4.5]],
    "Firms": [["name", "cost", "capacity"], ["A", 1, 5], ["B", 2.125, 5]],
}


def test_a_workbooks_sheet_is_read_by_name_and_never_by_guess(saved):
    path = saved(BOOK)
    for table in (read_scenarios(path, sheet="prices"), read_scenarios(f"{path}#Prices")):
        assert table.names == ("b", "a") and table.rows.tolist() == [[1.234, 2], [1e-7, -4.5]]
    with pytest.raises(InputError, match=r"name one of its sheets 'Prices', 'Firms'"):
        read_scenarios(path)
    with pytest.raises(InputError, match="did you mean 'Firms'"):
        read_matrix(path, sheet="Firm")
    with pytest.raises(InputError, match=r"xlsx#S:3: column 'a' is missing"):
        read_scenarios(saved({"Empty": [], "S": [["a", "b"], [1, 2], ["=A2+1", 3]]}))


def test_a_sheet_of_notes_is_no_rival_to_the_only_table(saved):
    table, notes = [["a", "b"], [1, 2]], [["Prices in euros a tonne"], [], ["Draft"]]
    assert read_scenarios(saved({"Read me": notes, "S": table})).rows.tolist() == [[1, 2]]
    for rival in ([["name"], ["Acme"]], [["price of a tonne"], [3]], [["from the north", "to"]]):
        with pytest.raises(InputError, match="name one of its sheets 'Other', 'S'"):
            read_scenarios(saved({"Read me": notes, "Other": rival, "S": table}))


def test_the_command_reads_a_workbook_and_says_what_it_read(saved, tmp_path, capsys, monkeypatch):
    saved(BOOK)
    saved("Markets\n\nname;slope;note\na;1,5;x\nb;1;y\n", "markets.csv")
    problem = saved(
        'version = 1\nkind = "cournot"\n[firms]\nfile = "t.xlsx#Firms"\n[markets]\n'
        'file = "markets.csv"\nintercept = { scenarios = "t.xlsx#Prices" }\n',
        "problem.toml",
    )
    assert read_problem(problem).cost.ravel().tolist() == [1, 2.125]
    monkeypatch.setattr("jaxsvi.cli.solve._solve", lambda *_: sys.exit(0))
    main(["solve", str(problem), "--out", str(tmp_path / "out")])
    assert (
        "markets.csv: 2 rows, 3 columns, separated by semicolons, decimal comma; "
        "skipped 1 title row, 1 empty or comment line, column 'note'\n"
    ) in capsys.readouterr().out
    assert not logging.getLogger("jaxsvi.files").handlers


def test_a_workbook_that_is_too_large_or_damaged_is_refused(saved, monkeypatch):
    path = saved(BOOK)
    with zipfile.ZipFile(other := path.with_name("other.xlsx"), "w") as archive:
        archive.writestr("a.txt", "1")
    (cut := path.with_name("cut.xlsx")).write_bytes(path.read_bytes()[:900])
    for damaged in (other, cut):
        with pytest.raises(InputError, match="no sound Excel workbook"):
            read_matrix(damaged)
    monkeypatch.setattr(sources, "MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="past the limit of 1,000"):
        read_matrix(path)


def test_a_dataframe_is_read_with_its_labels_and_every_digit():
    frame = pd.DataFrame({"b": [1.234, 0.1 + 0.2], "a": [2, 3]}, pd.Index([7, 9], name="run"))
    assert read_scenarios(frame, ["a", "b"]).rows.tolist() == [[2, 1.234], [3, 0.1 + 0.2]]
    assert read_matrix(frame.set_axis(["a", "b"])).tolist() == [[2, 1.234], [3, 0.1 + 0.2]]
    assert read_matrix(pd.DataFrame([[2020, 2021], [1, 2]])).tolist() == [[2020, 2021], [1, 2]]
    links = pd.DataFrame({"from": [1], "to": [2.0], "capacity": [3]}).set_index(["from", "to"])
    assert list(read_network(links).edges(data="capacity")) == [("1", "2", 3)]
    with pytest.raises(InputError, match="the DataFrame:3: column 'a'"):
        read_scenarios(pd.DataFrame({"a": [1, None, 2]}))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the misread tables are not in ../shared/files")
def test_the_tables_that_were_misread_give_their_right_results(saved):
    both = ["North", "Coast"]
    for name, line in [("unlabelled_total", 4), ("average_rows", 5)]:
        with pytest.raises(InputError, match=f":{line}: this row .*sums up"):
            read_scenarios(SHARED / f"{name}.csv", both)
    assert read_scenarios(SHARED / "currency.csv").rows.tolist() == [[10.5, 1200], [11, 1300]]
    assert read_scenarios(SHARED / "percent.csv").weights.tolist() == [0.3, 0.7]
    assert read_scenarios(SHARED / "sixths.csv", both).weights == pytest.approx(1 / 6)
    for table in (read_scenarios(SHARED / "book.xlsx"), read_scenarios(SHARED / "units.csv", both)):
        assert table.rows.tolist() == [[1, 2], [3, 4]]
    assert read_matrix(SHARED / "years.csv").tolist() == [[1, 5], [7, 2]]
    assert read_matrix(SHARED / "zones.csv").tolist() == [[0, 5, 6], [7, 0, 8], [9, 4, 0]]
    with pytest.raises(InputError, match=r"could be 1\.2 or 1200"):
        read_matrix(SHARED / "thousands.tsv")
    with pytest.raises(InputError, match=r"could be 1\.2 or 1200"):
        read_problem(firms_from(saved, SHARED / "thousands.tsv"))
    assert list(read_network(SHARED / "float_nodes.csv")) == ["1", "2", "3"]
    assert read_network(SHARED / "gephi.csv", capacity_key="Weight").is_directed()
    assert [n for *_, n in read_network(SHARED / "length_km.csv").edges(data="length")] == [4, 5]
