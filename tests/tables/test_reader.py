import contextlib
import sys

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from cases import CLEAN, sero
from optdesign.study import strata as strata_table


def strata(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    entries, _ = strata_table.read(path, sero(), {"name": "serosurvey"}, False, {})
    return [(e["name"], e["population"], *e["guess"].values()) for e in entries]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,,\n", ",\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";")
        .replace(".", ",")
        .replace("3096509", "3.096.509")
        .replace("560793", "560.793"),
        CLEAN.replace("0.125", "12.5%").replace("0.3,", "30 %,"),
        CLEAN.replace("3096509", '"3,096,509"').replace("560793", '"560,793"'),
        CLEAN.replace("3096509", '"30,96,509"').replace("560793", "560\u202f793"),
        CLEAN.replace("stratum,population,active_only", " Stratum,POPULATION ,Active Only"),
        "Population, by district\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "both,note,antibody_only,active_only,population,stratum\n"
        "0.01,x,0.3,0.125,3096509,Málaga\n0,,0.2,5e-2,560793.0,Sud",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert strata(tmp_path / "t.csv", content) == [
        ("Málaga", 3096509, 0.125, 0.3, 0.01),
        ("Sud", 560793, 0.05, 0.2, 0),
    ]


def test_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Districts"], [], CLEAN.split()[0].split(","), [101, 1234, 0.125, "30%", 0]):
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert strata(path, path.read_bytes()) == [("101", 1234, 0.125, 0.3, 0)]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(od.OptDesignError, match=r"pip install.*\[xlsx\]"):
        strata(path, path.read_bytes())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,3657302,,,\n", "row 4, column stratum: 'Total' looks like a total"),
        (CLEAN + "GRAND TOTAL:,9,0.1,0.1,0.1\n", "looks like a total"),
        (
            CLEAN + "a,1,0,0,0\nb,1,0,0,0\nState,3657304,0,0,0",
            "row 6, column stratum: State: its population is the sum",
        ),
        (CLEAN + "sud ,5,0.1,0.1,0.1\n", "row 4, column stratum: sud: duplicate of row 3"),
        (CLEAN.replace("0.125", "12.5"), "row 2, column active_only.*not percentages"),
        (CLEAN.replace("0.125", "0.9"), "row 2.*is 1.21, but must be at most 1"),
        (
            CLEAN.replace("0.125", "n/a").replace("0.05", ""),
            r"(?s)2 problems.*'n/a' is not a number.*row 3, column active_only: is empty",
        ),
        (CLEAN.replace("3096509", "3,096,509"), "row 2: has more cells than the header"),
        (CLEAN.replace("3096509", '"3,09,6509"'), "is not a number"),
        (
            "stratum;population;active_only;antibody_only;both\na;1,234;10%;10%;0",
            "row 2, column population: '1,234' is ambiguous: 1.234 or 1234",
        ),
        (CLEAN.replace("Sud", '"Sud'), "row 3.*quotation marks"),
        (CLEAN.replace(",both", ",bth"), "no column both. Its header reads"),
        (CLEAN.replace(",both", ",both,Both"), "2 columns for both"),
        (CLEAN.replace(",both", ",both,design_efect"), "no column design_effect, but has"),
        (CLEAN.split()[0], "no rows"),
        (CLEAN.replace("Málaga", "Москва").encode("cp1251"), "Save it as UTF-8"),
        ("", "no header"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(od.InputError, match=r"t\.csv") as caught:
        strata(tmp_path / "t.csv", content)
    assert caught.match(message)


@settings(max_examples=10 * settings().max_examples)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 9),
    st.binary(max_size=6) | st.text(",;\"\n\t .-%e019'", max_size=8).map(str.encode),
)
def test_any_table_gives_strata_or_a_clear_error(tmp_path, start, cut, inserted):
    content = CLEAN.encode()
    with contextlib.suppress(od.InputError):
        for _, population, *guess in strata(
            tmp_path / "t.csv", content[:start] + inserted + content[start + cut :]
        ):
            assert population > 0 and min(guess) >= 0 and sum(guess) <= 1 + 1e-12
