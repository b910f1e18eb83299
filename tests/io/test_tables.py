"""A table reads the same however it was saved, or is refused with its place and cause."""

import csv
import gzip
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxspread.io import read_network
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")
seeded = settings(settings.get_profile("seeded"), max_examples=150)

CLEAN = "source,target,beta\nKöln,b,0.5\nb,c,0.25\nc,Köln,2\n"
EDGES = {("Köln", "b"): 0.5, ("b", "c"): 0.25, ("c", "Köln"): 2.0}
BODY = CLEAN.split("\n", 1)[1]
LABELS = ["03401", "0E0", "NA", "NAN", "a#1", "New York", "01", "1", "Győr", "=1+1", 'a"b', "x, y"]


def edges(path, **options):
    net = read_network(path, delta=1, **options)
    pairs = zip(net.source, net.target, net.beta, strict=True)
    return {(net.labels[a], net.labels[b]): rate for a, b, rate in pairs}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tab": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": BODY.replace(",", " ").replace(".", ","),
    "quoted decimal comma": CLEAN.replace("0.5", '"0,5"').replace("0.25", '"0,25"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Routes of 2024\n\n" + CLEAN,
    "padded title": "Routes,,\n,,\n" + CLEAN + ",,\n",
    "title with a comma": "Routes, by season\n" + CLEAN,
    "title over spaces": "Routes of 2024\n" + CLEAN.replace(",", " "),
    "comments": "# made, by, hand\n" + CLEAN + "# the end\n",
    "header as comment": "# source target beta\n" + BODY.replace(",", " "),
    "case and padding": " Source , TARGET ,Beta (per day)\n" + BODY.replace(",", " , "),
    "from to": "from,to,rate\n" + BODY,
    "origin": "origin,destination,weight\n" + BODY,
    "src": "src,dst,beta\n" + BODY,
    "no header": BODY,
    "other order": "note,beta,to,from\nx,0.5,b,Köln\ny,0.25,c,b\nz,2,Köln,c\n",
    "pandas index": ",source,target,beta\n0,Köln,b,0.5\n1,b,c,0.25\n2,c,Köln,2\n",
    "R row names": '"source" "target" "beta"\n"1" "Köln" "b" 0.5\n"2" "b" "c" 0.25\n"3" c Köln 2\n',
    "percent": CLEAN.replace("0.5", "50%"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(edges=CLEAN),
    "matrix": "from/to,b,c,Köln\nKöln,0.5,0,0\nb,0,0.25,0\nc,0,0,2\n",
    "matrix, empty corner": ",Köln,b,c\nKöln,0,0.5,0\nb,0,0,0.25\nc,2,0,0\n",
    "matrix, upper case": ",KÖLN,B,C\nKöln,0,0.5,0\nb,0,0,0.25\nc,2,0,0\n",
    "matrix, no corner": "Köln,b,c\nKöln,0,0.5,0\nb,0,0,0.25\nc,2,0,0\n",
    "matrix from R": '"Köln" "b" "c"\n"Köln" 0 0.5 0\n"b" 0 0 0.25\n"c" 2 0 0\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_file(file, form):
    assert edges(file(FORMS[form])) == EDGES


@seeded
@given(
    rates=st.dictionaries(
        st.tuples(st.sampled_from(LABELS), st.sampled_from(LABELS)),
        st.floats(1e-9, 1e9),
        min_size=1,
        max_size=12,
    ),
    separator=st.sampled_from(",;\t| "),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    mark=st.sampled_from(".,"),
    title=st.sampled_from(["", "Edges\n", "# a comment\n\n"]),
)
def test_any_mix_of_forms(file, rates, separator, encoding, ending, mark, title):
    text = io.StringIO()
    rows = [[*pair, f"{rate:.17e}".replace(".", mark)] for pair, rate in rates.items()]
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [["From", "To", "Beta"], *rows]
    )
    assert edges(file((title + text.getvalue()).replace("\n", ending).encode(encoding))) == rates


@seeded
@given(
    form=st.sampled_from(list(FORMS)),
    damage=st.lists(
        st.tuples(st.integers(0, 90), st.integers(0, 9), st.sampled_from(b'",;\n \0#-\xff1')),
        min_size=1,
        max_size=3,
    ),
)
def test_damage_gives_a_network_or_names_the_file(file, form, damage):
    data = bytearray(FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form])
    for start, length, byte in damage:
        data[start : start + length] = [byte]
    try:
        assert all(rate >= 0 for rate in edges(file(bytes(data))).values())
    except FileError as error:
        assert "table.csv" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "a,b,fast\n", r"line 5, column 'beta': 'fast' is not a number"),
        (CLEAN + "a,b,N\n", r"line 5.*'N' is not a number"),
        ("20 1 2\n40 2 3\n60 3 4\n80 4 1\n", r"looks like contacts"),
        (CLEAN + "a,b,-1\n", r"line 5.*below 0"),
        (CLEAN + "a,b,inf\n", r"line 5.*not finite"),
        (CLEAN + "a,b,1_0\n", r"line 5.*not a number"),
        (CLEAN + "a,b,\n", r"line 5.*a number is needed"),
        (CLEAN + ",b,1\n", r"line 5, column 'source'.*empty"),
        (CLEAN + "a,b,0,5\n", r"line 5: this row has 4 cells"),
        (CLEAN + '"a,b,1\nc,d,1\n', r"line 5: a quotation mark is never closed"),
        (CLEAN + 'a,b,"0,5"\n', r"line 5.*not a number"),
        ('source,target,beta\na,b,"1,234"\n', r"line 2.*decimals or thousands"),
        ("source,target\n1,2,0.5\n2,3,0.5\n", r"line 2: this row has 3 cells"),
        ("a b 1\nb c 1\nNew York b 1\nc a 1\nc b 1\n", r"line 3.*a space"),
        ("source,target,beta,beta\na,b,1,2\n", r"columns 3 and 4"),
        ("id,left,right,p\n1,a,b,0.5\n", r"no column 'source'"),
        ("0,1,0\n1,0,1\n0,1,0\n", r"list of edges or a matrix"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0\n", r"same labels on both axes.*'c', 'd'"),
        (CLEAN.encode() + b"Bu\xeb,b,1\n", r"line 5: this is not utf-8"),
        ("# nothing\n", r"is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", r"text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], r"cannot be unpacked"),
        (zipped(a=CLEAN, b=CLEAN), r"holds 'a', 'b'"),
    ],
)
def test_refusals_give_place_and_cause(file, text, message):
    with pytest.raises(FileError, match=message):
        edges(file(text))


def test_options_settle_what_is_ambiguous(file):
    path = file('source,target,beta\na,b,"1,234"\n')
    assert edges(path, decimal=",") == {("a", "b"): 1.234}
    assert edges(path, decimal=".") == {("a", "b"): 1234}
    path = file("id,left,right,p\n1,Győr,b,0.5\n".encode("cp1250"))
    chosen = {"source": "left", "target": 3, "beta": "p"}
    assert edges(path, columns=chosen, encoding="cp1250") == {("Győr", "b"): 0.5}
    assert edges(f"{file(zipped(a='x', b=CLEAN), 'two.zip')}#b") == EDGES
    with pytest.raises(TypeError, match="Did you mean 'separator'"):
        edges(path, seperator=";")


def test_a_label_may_begin_with_a_comment_mark(file):
    with pytest.warns(UserWarning, match="'#tag' was read as a label"):
        assert edges(file(CLEAN + "#tag,b,1\n")) == EDGES | {("#tag", "b"): 1}


@pytest.mark.parametrize("twin", ["KÖLN", "Köln.", "Ko\u0308ln"])
def test_labels_that_look_alike_are_pointed_out(file, twin):
    with pytest.warns(UserWarning, match="look alike") as caught:
        assert edges(file(f"{CLEAN}{twin},b,1\n")) == EDGES | {(twin, "b"): 1}
    assert caught[0].filename == __file__


def test_a_type_column_does_not_undo_undirected(file):
    text = "# Undirected\nsource,target,beta,type\na,b,1,road\nb,c,2,Directed\n"
    assert edges(file(text)) == {("a", "b"): 1, ("b", "a"): 1, ("b", "c"): 2}


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Edges")
    for row in [["Routes"], [], [None, "From", "To", "Beta"], [None, 3401, "NA", 0.5]]:
        sheet.append(row)
    sheet["B4"].number_format = "00000"
    book.save(path := tmp_path / "book.xlsx")
    assert edges(f"{path}#edges") == {("03401", "NA"): 0.5}
    sheet["D4"] = "=1/2"
    book.save(path)
    with pytest.raises(FileError, match="line 4.*'=1/2' is not a number"):
        edges(f"{path}#Edges", beta=1)
