import pandas as pd
import pytest

import jaxdur as jd

COLUMNS = {"time": "weeks", "event": "found", "by": "city"}
CLEAN = "weeks,found,city,note\n1.5,1,Zürich,a\n2,0,Zürich,b\n3.25,1,Köln,c\n4,1,Köln,d\n"
LINES = CLEAN.splitlines()
EXPECTED = pd.DataFrame({"weeks": [1.5, 2, 3.25, 4], "found": [1, 0, 1, 1], "city": ["Zürich"] * 2 + ["Köln"] * 2})

FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and decimal points": CLEAN.replace(",", ";"),
    "excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned spaces": "\n".join("".join(f"{cell:>9}" for cell in line.split(",")) for line in LINES),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before quotes": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in LINES),
    "title": "Spells, by city\n\n" + CLEAN,
    "padded title": "Spells,,,\n,,,\n" + CLEAN,
    "title with crlf": ("Spells\n\n" + CLEAN).replace("\n", "\r\n"),
    "empty rows": CLEAN.replace("b\n", "b\n\n,,,\n  \n") + ",,,\n\n",
    "spreadsheet's empty rows": CLEAN.replace("b\n", "b\n,,,\n"),
    "case and spaces in names": CLEAN.replace("weeks,found", " Weeks ,FOUND"),
    "write.csv": "\n".join(f'"{i or ""}",{line}' for i, line in enumerate(LINES)),
    "write.table": "\n".join((f'"{i}" ' if i else "") + line.replace(",", " ") for i, line in enumerate(LINES)),
    "trailing delimiters": CLEAN.replace("\n", ",\n").replace("note,", "note"),
    "true and false": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",False,"),
    "yes and no": CLEAN.replace(",1,", ",yes,").replace(",0,", ",No,"),
    "newline in a cell": CLEAN.replace(",a", ',"a\nb"'),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("3.25", '"3,25"'),
}


@pytest.fixture
def fit(tmp_path):
    def run(content, **more):
        (tmp_path / "spells.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return jd.kaplan_meier(tmp_path / "spells.csv", **COLUMNS | more)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(fit, form):
    pd.testing.assert_frame_equal(fit(FORMS[form]).tidy(), jd.kaplan_meier(EXPECTED, **COLUMNS).tidy())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (LINES[0], "no rows"),
        (b"\x00\x01\x02binary\x00\x00", "neither text nor"),
        *[
            ("Title\n\n" + CLEAN.replace("3.25", cell), r"'weeks' is missing in 1 row: row 3 \(line 6 ")
            for cell in ("", "NA", ".", " NA ", ".a")
        ],
        (CLEAN + ",,,only a note\n", "'weeks' is missing in 1 row: row 5"),
        (CLEAN.replace("b\n", "b\n,,,\n\n").replace("4,", "-4,"), r"-4 in row 4 \(line 7 "),
        (CLEAN.replace("3.25", "3,25"), "Line 4 of spells.csv has 5 fields where the header has 4"),
        (CLEAN + "Total: 4\n", "Line 6 of spells.csv has 1 field"),
        (CLEAN.replace(",b", ',"b'), "Line 3 of spells.csv opens a quotation mark"),
        (CLEAN.replace("note", "weeks"), "Columns 1 and 4 of spells.csv are all named 'weeks'"),
        (CLEAN.replace("weeks", "week"), "Did you mean 'week'"),
        ('weeks,found,city\n"1,234",1,a\n', "'1,234' in row 1 .* decimal='.'"),
        ("weeks;found;city\n1.234;1;a\n", "'1.234' in row 1 .* decimal='.'"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(fit, content, message):
    with pytest.raises(jd.DataError, match=message):
        fit(content)


def test_options_settle_what_is_ambiguous(fit):
    assert fit("weeks;found;city\n1.234;1;a\n", decimal=",").tidy().time[0] == 1234
    assert fit("weeks;found;city\n1.234;1;a\n", decimal=".").tidy().time[0] == 1.234
    polish = "weeks,found,city\n1,1,Łódź\n".encode("cp1250")
    assert "name the file's encoding" in fit(polish).diagnostics["warnings"][0]
    assert fit(polish, encoding="cp1250").tidy().city[0] == "Łódź"


def test_codes_with_leading_zeros_stay_apart(fit):
    assert fit("weeks,found,city\n1,1,01\n2,1,1\n").tidy().city.unique().tolist() == ["01", "1"]


def test_a_late_accent_or_a_late_word_is_found(fit):
    long = "weeks,found,city\n" + "1,1,a\n" * 300_000
    assert "Köln" in fit((long + "2,1,Köln\n").encode("cp1252")).tidy().city.tolist()
    with pytest.raises(jd.DataError, match="'two' in row 300001"):
        fit(long + "two,1,a\n")


def test_parquet_and_csv_hash_alike(fit, tmp_path):
    EXPECTED.to_parquet(tmp_path / "spells.parquet")
    assert (
        jd.kaplan_meier(tmp_path / "spells.parquet", **COLUMNS).metadata["data_hash"]
        == fit(CLEAN).metadata["data_hash"]
    )
    assert fit(CLEAN.replace("1.5", "1.6")).metadata["data_hash"] != fit(CLEAN).metadata["data_hash"]
