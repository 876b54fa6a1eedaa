"""Files as people and spreadsheets save them, read with pandas' defaults."""

import io

import pandas as pd
import pytest

from tests.frames.cases import ESTIMANDS, TERMS, ate, clean, refused, same, warned

DATA = clean()[["y", "d", "x", "age", "g"]].replace("west", "Zürich")
TEXT = DATA.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


def read(text, encoding="utf-8", **options):
    return pd.read_csv(io.BytesIO(text.encode(encoding)), **options)


def joined(*lines):
    return "\n".join(lines)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT.replace("\n", "\r\n"),
        joined(HEADER, *LINES[:9], "", ",,,,", *LINES[9:], ",,,,"),
        joined(*(f"{line},," for line in (HEADER, *LINES))),
        joined(HEADER, *(line.replace(",", ", ") for line in LINES)),
        joined(HEADER, *LINES, f"{DATA.y.sum()},,,,Total"),
        DATA.assign(d=DATA.d.map({0: "FALSE", 1: "TRUE"})).to_csv(),
        TEXT.replace("-", "\u2212"),
    ],
    ids=["Windows", "empty rows", "empty columns", "spaces", "total row", "index and capitals", "minus signs"],
)
def test_a_csv_gives_the_clean_result(text):
    same(ate(TERMS, read(text)), ate(TERMS, DATA))


@pytest.mark.parametrize(
    ("text", "advice", "options"),
    [
        (DATA.to_csv(index=False, sep=";"), ["sep=';'"], {"sep": ";"}),
        (DATA.to_csv(index=False, sep="\t"), ["sep='\\t'"], {"sep": "\t"}),
        (DATA.to_csv(index=False, sep=";", decimal=","), ["sep=';'", "decimal=','"], {"sep": ";", "decimal": ","}),
        (DATA.to_csv(index=False, decimal=","), ["decimal=','"], {"decimal": ","}),
        (joined("sep=,", TEXT), ["skiprows=1"], {"skiprows": 1}),
        (joined("Survey of 2020,,,,", ",,,,", TEXT), ["title", "skiprows="], {"skiprows": 2}),
        (joined("Survey of 2020", TEXT), ["title", "skiprows="], {"skiprows": 1}),
        (joined(HEADER, *LINES[:9], HEADER, *LINES[9:]), ["header is repeated"], {"skiprows": [10]}),
        (joined(HEADER.upper(), *LINES), ["Did you mean 'Y'?"], {"header": 0, "names": list(DATA)}),
    ],
    ids=["semicolons", "tabs", "European", "decimal commas", "sep line", "title", "bare title", "appended", "capitals"],
)
def test_a_misread_csv_gets_advice_that_works(text, advice, options):
    with refused(*advice):
        ate(TERMS, read(text))
    same(ate(TERMS, read(text, **options)), ate(TERMS, DATA))


def test_another_encoding_changes_only_the_labels():
    same(ate(TERMS, read(TEXT.encode().decode("cp1252"))), ate(TERMS, DATA))
    same(ate(TERMS, read(TEXT, "cp1252", encoding_errors="replace")), ate(TERMS, DATA))


def test_names_shifted_by_a_trailing_separator_are_reported():
    header, *lines = clean()[["y0", "y", "p", "x", "age", "w"]].to_csv(index=False).splitlines()
    with warned("'w'", "index_col=False"):
        ESTIMANDS["ame"]("x", read(joined(header, *(f"{line}," for line in lines))))


def test_a_stray_space_is_named_as_the_cause_of_a_lack_of_overlap():
    data = DATA.assign(g=["north ", *DATA.g[1:]])
    with refused("'north', 'north '", "outer spaces"):
        ate(TERMS, data)


def workbook(frame, cover=False, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        if cover:
            pd.DataFrame({"Survey of 2020": ["See the next sheet"]}).to_excel(writer, sheet_name="Notes", index=False)
        frame.to_excel(writer, sheet_name="Data", index=False, **options)
    return pd.read_excel(file)


def test_a_workbook_with_cells_typed_as_text():
    typed = DATA.astype(object).where(DATA.index.to_series() % 3 > 0, DATA.astype(str), axis=0)
    same(ate(TERMS, workbook(typed)), ate(TERMS, DATA))


@pytest.mark.parametrize(
    ("options", "advice"), [({"startrow": 2, "startcol": 1}, "skiprows="), ({"cover": True}, "sheet_name=")]
)
def test_a_misread_workbook_gets_advice(options, advice):
    with refused("no column 'y'", advice):
        ate(TERMS, workbook(DATA[:40], **options))
