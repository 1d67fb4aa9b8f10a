import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import InputError
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from tests.datasets import SHARED, shared_set

X = [[1.5, -2], [0, 0.25], [3, 0]]
CSV = "a,b,label\n1.5,-2,1\n0,0.25,-1\n3,0,1\n"
SVM = "1 1:1.5 2:-2\n-1 2:0.25\n1 1:3\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def npz(**arrays):
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def read(folder, content, **layout):
    (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "table", Layout(**layout))


FORMS = {
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "tsv with decimal commas": EUROPEAN.replace(";", "\t"),
    "semicolons with decimal commas": EUROPEAN,
    "semicolons with decimal points": CSV.replace(",", ";"),
    "quoted decimal commas": 'a,b,label\n"1,5",-2,1\n0,"0,25",-1\n3,0,1',
    "a separator hint": "sep=;\n" + EUROPEAN,
    "spaces": CSV.replace(",", " , "),
    "trailing delimiters": CSV.replace("\n", ",\n") + ",,,\n",
    "a title": "Survey of 2019, second wave\n\n" + CSV,
    "a padded title": "Survey;;\n;;\n" + EUROPEAN,
    "a title that says label": "Features, label\n" + CSV,
    "a commented header": "# " + CSV,
    "a comment with a quote": '# 5" disks, by label\n' + CSV,
    "an index column": ",a,b,Label\n0,1.5,-2,1\n1,0,0.25,-1\n2,3,0,1\n",
    "label first": "label,a,b\n+1,1.5,-2\n-1.0,0,.25\n1e0,3,0\n",
    "labels 2 and 4": "a,b,label\n1.5,-2,4\n0,0.25,2\n3,0,4\n",
    "labels 9 and 10": "a,b,label\n1.5,-2,10\n0,0.25,9\n3,0,10\n",
    "words": 'a,b,label\n1.5,-2,"yes, sir"\n0,0.25,no\n3,0,"yes, sir"\n',
    "a true minus sign": CSV.replace("-", "\u2212"),
    "a label called Class": "Survey, by class\n" + CSV.replace("label", "Class"),
    "numbered columns and a target": CSV.replace("a,b,label", "0,1,target"),
    "a commented header with y": "# " + CSV.replace("label", "y"),
    "spaced text": "# a b label\n 1.5  -2 1\n0 0.25 -1\n3 0 1\n",
    "arff": "% x, 1, 2\n@relation r\n@attribute a real\n@attribute b real\n"
    "@attribute label {-1,1}\n@data\n" + CSV[10:],
    "labels that differ in spacing": "a,b,label\n1.5,-2,red\u00a0pine\n0,0.25,oak\n3,0,red  pine\n",
    "npz with other names": npz(embeddings=X, classes=[1, -1, 1]),
    "libsvm": SVM,
    "libsvm from zero": SVM.replace("1:", "0:").replace("2:", "1:"),
    "libsvm with qid": "1 qid:3 2:-2 1:1.5\n-1.0 qid:3 2:0.25 # b:2\n+1\tqid:4\t1:3\n",
    "libsvm with words": "yes 1:1.5 2:-2\nno 2:0.25\nyes 1:3\n",
    "npz": npz(X=X, y=[1, -1, 1]),
    "npz with words": npz(X=X, label=["b", "a", "b"]),
}
for kind, clean in {"csv": CSV, "libsvm": SVM}.items():
    encodings = ["utf-8-sig", "utf-16", "utf-32"]
    FORMS |= {f"{kind} in {name}": clean.encode(name) for name in encodings}
    FORMS |= {f"{kind} in {m.__name__}": m.compress(clean.encode()) for m in (gzip, bz2, lzma)}
    FORMS |= {f"{kind} ends {end!r}": clean.replace("\n", end) for end in ("\r\n", "\r", "\n \n")}
    FORMS[f"{kind} with comments"] = "# first\n" + clean.replace("\n", "\n# a, b, c\n")
    FORMS[f"{kind} in zip"] = zipped(data=clean)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(form, tmp_path):
    table = read(tmp_path, FORMS[form])
    assert table.X.tolist() == X
    assert np.unique(table.labels, return_inverse=True)[1].tolist() == [1, 0, 1]


def test_chosen_columns_and_the_users_line_numbers(tmp_path):
    content = 'Title\nname,a,w,site,note,y\nk,1,2,x,"two\nlines",0\n\nm,3,0.5,7,,1\n'
    table = read(tmp_path, content, label="y", weight="w", group="site", id="name", ignore=["note"])
    assert (table.X.tolist(), table.weights.tolist()) == ([[1], [3]], [2, 0.5])
    assert (table.groups.tolist(), table.ids, list(table.lines)) == (["x", "7"], ("k", "m"), [3, 6])
    assert read(tmp_path, FORMS["libsvm with qid"], group="qid").groups.tolist() == [3, 3, 4]
    assert read(tmp_path, CSV.partition("\n")[2], label=-1).X.tolist() == X
    assert read(tmp_path, CSV, label=2).X.tolist() == X
    assert read(tmp_path, "a\tlabel\n1,234\t0\n2\t1", decimal="comma").X.tolist() == [[1.234], [2]]


def test_new_rows_are_lined_up_with_a_models_features(tmp_path):
    assert read(tmp_path, CSV, label=None, features=["b", "a"]).X[0].tolist() == [-2, 1.5]
    assert read(tmp_path, "0 1:5", label=None, features=["0", "1", "2"]).X.tolist() == [[0, 5, 0]]
    with pytest.raises(InputError, match="line 1: the index 9 is not among"):
        read(tmp_path, "0 9:5", label=None, features=["1", "2"])


FAULTS = [
    (CSV + "x,1,1\n1,y,", r"3 problems(?s:.*)dataset.ignore=.a(?s:.*)line 6: the label"),
    (b"\x89HDF\r\n", "an HDF5 file"),
    ("[[1, 2]]", "it is no header"),
    (CSV + "1," + "1" * 100_000 + "x,1", "line 5: column 'b' holds '111"),
    ("a,label\n" + "1,x\n" * 2000 + "1," + "y" * 20_000, "line 2002: .* The limit is 256"),
    ("a,label\n1,ねこ\n2,いぬ".encode("euc_jp") + b"\x81", "dataset.encoding"),
    ("a,label\r1,herb\r2,süß".encode("cp1252"), "line 3: .* dataset.encoding=cp1252"),
    (CSV.encode("utf-16-le"), "line 1: .* dataset.encoding=utf-16-le"),
    ("a,label\n'1.5',x\n'2',y", "line 2: .* dataset.quotes=single"),
    ("a,label\n1,x\n2,y\n3,'x, y'", "line 4: .* dataset.quotes=single"),
    (CSV + "1,2,", "line 5: the label is empty"),
    (CSV + "1,2,NA", "line 5: the label is missing"),
    (CSV + "1_0,1,1", "line 5: column 'a' holds '1_0'"),
    (CSV + "1e999,1,1", "line 5: column 'a' holds '1e999'"),
    (CSV + "#DIV/0!,1,1", "line 5: column 'a' holds '#DIV/0!'"),
    (CSV + "1,2", "line 5: it has 2 cells"),
    (CSV + "1,5,2,1", "line 5: it has 4 cells"),
    (CSV + '1,2,"1\n', "line 5: its quotes"),
    (CSV + CSV, "line 5: column 'a' holds 'a'"),
    (CSV + "1,2,l", "line 5: the label mixes numbers and words"),
    (CSV + "1,\0,1", "line 5: it holds the control character"),
    ("7,8,1\n" + CSV, "line 1: it looks like a row"),
    (EUROPEAN + "1.5;2;1", "line 5: '1.5' and '1,5' .* differ in decimal mark"),
    ("a\tlabel\n1,234\t0\n2\t1", "line 2: .* decimals or thousands"),
    ("a,label\n1,Yes\n2,no\n3,yes\n4,yes", "line 2: .* only in case"),
    ("a,label\n1,ｙｅｓ\n2,no\n3,yes\n4,yes", "line 2: .* only in its letters' width"),
    ("label,a\nx,1\n#1,2\ny,3", "line 3: it may be a comment"),
    ("1,2,0\n3,4,1", "line 1: it is no header"),
    (CSV.replace("label", "lable"), "Did you mean 'lable'"),
    (CSV.replace("a,b", "a,a"), "2 columns called 'a'"),
    (CSV.replace("-1", "1"), "single class"),
    ("a,label\n" + "".join(f"1,{i}.5\n" for i in range(30)), "not classes"),
    ("a,b,label\n", "no rows"),
    ("", "no rows"),
    (SVM + "1 1000000000:1", "line 4: the index 1000000000 .* The limit is 1 GiB"),
    (SVM + "1 1:2 1:3", "line 4: the index 1 appears twice"),
    (SVM + "1 2:", "line 4: a value is empty"),
    (SVM + "1 -2:1", "line 4: '-2:1' is not index:value"),
    (SVM + "1:2", "line 4: .* has no label"),
    (SVM + "1,2 1:2", "line 4: .* several labels"),
    ("Title\n" + SVM, "line 1: the label mixes"),
    (gzip.compress(SVM.encode())[:-9], "damaged"),
    (zipped(a="", b=""), "several files"),
    (npz(X=X, y=np.array([1, "a", None])), "Python objects"),
    (npz(X=X, y=[1, 0]), "but there are 3 rows"),
    (npz(X=[[np.nan], [1]], y=[1, 0]), "nan at row 0"),
    (npz(X=np.zeros((2, 2 * 10**6), bool), y=[1, 0]), "The limit is"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named_with_its_line(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_text_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("drss_dl.formats.tables.content.MAX_TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, gzip.compress(SVM.encode() * 100))


@given(
    st.lists(st.tuples(st.floats(-1e30, 1e30), st.floats(-1, 1)), min_size=2, max_size=6),
    st.sampled_from([(",", "."), ("\t", "."), (";", ",")]),
)
def test_written_numbers_come_back_exactly(tmp_path_factory, rows, dialect):
    lines = [("a", "b", "label"), *((*row, number % 2) for number, row in enumerate(rows))]
    content = "\n".join(dialect[0].join(map(str, line)) for line in lines).replace(".", dialect[1])
    assert read(tmp_path_factory.mktemp("table"), content).X.tolist() == list(map(list, rows))


@pytest.mark.shared
@pytest.mark.parametrize("name", ["svmguide1", "w1a", "breast-cancer_scale", "colon-cancer"])
def test_real_files_read_as_in_scikit_learn(name):
    table, (expected, y) = read_table(SHARED / "libsvm" / name), shared_set(name)
    assert np.array_equal(table.X, expected)
    assert np.array_equal(table.labels == table.labels.max(), y > 0)


def test_two_spellings_of_an_accent_are_one_class(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("x,label\n1,caf\u00e9\n2,cafe\u0301\n3,tea\n", encoding="utf-8")
    assert read_table(path).labels.tolist() == ["café", "café", "tea"]


def test_words_and_gaps_become_categories_and_nan(tmp_path):
    table = read(tmp_path, "n,word,label\n1,Red,a\nNA,ｒｅｄ ,b\n,?,a\n2,blue,b")
    assert table.categories == {"word": ["blue", "red"]}
    np.testing.assert_array_equal(table.X, [[1, 1], [np.nan, 1], [np.nan, np.nan], [2, 0]])


@pytest.mark.parametrize("encoding", ["cp949", "utf-16-be"])
def test_text_in_the_encoding_that_is_named(tmp_path, encoding):
    content = "나이,label\n1,고양이\n2,강아지\n".encode(encoding)
    assert read(tmp_path, content, encoding=encoding).labels.tolist() == ["고양이", "강아지"]


@pytest.mark.parametrize("space", " \u00a0\u202f\u2009'")
def test_spaces_between_thousands(tmp_path, space):
    content = "sum;w;label\n\u22121_234,5;1_000;a\n2_000_000;1;b\n7;1;a".replace("_", space)
    table = read(tmp_path, content, weight="w")
    assert (table.X[:, 0].tolist(), table.weights[0]) == ([-1234.5, 2e6, 7], 1000)


def test_single_quotes(tmp_path):
    table = read(tmp_path, "'a','label'\n'1.5','it''s, \"so'\n2,'two\nlines'", quotes="single")
    assert (table.X.tolist(), list(table.labels)) == ([[1.5], [2]], ["it's, \"so", "two lines"])
