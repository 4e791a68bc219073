"""Measurements in CSV files, as people have them."""

import pytest

import fdrom

SAME = {
    "clean": "x,T\n0.25,-1.5\n2,30\n",
    "semicolons": "x;T\r\n0,25;-1,500\r\n2;30\r\n;\r\n",
    "tabs and decimal commas": "x\tT\n0,250\t\u22121,500\n2\t30",
    "quoted": '"x","T","note"\n"0,25","-1,5","a, b\nc"\n2,30,\n',
    "titles and units": "Run 4: x and T\n\nid, t (K), X [m]\n-,K,m\na, -1.5, .25\n# moved\nb, 3e1, 2\n",
    "numpy's": "# T against x\n# x T\n  0.25  -1.5 \n  2.00  30.0\n",
    "a time beside it": "t,x,T\n0,0.25,-1.5\nt,x,T\n1,2,30\n",
}
REFUSED = {
    "no header with the columns 'x', 'T'": "x,y\n1,2\n",
    "no rows": "x,T\n",
    "line 1: several columns are called 'T'": "x,T,T\n1,2,3\n",
    "line 3: T must be a number, not ''": "x,T\n1,2\n3\n",
    "line 2: T must be a number, not 'nan'": "x,T\n1,nan\n",
    "line 3: x must be a number, not '#N/A'": "x,T\n1,2\n#N/A,3\n",
    "line 2: 4 columns.*semicolons": "x,T\n0,25,1,5\n",
    "line 2: '1,200' is ambiguous": 'x,T\n1,"1,200"\n',
    "line 3: '2,5' is ambiguous": "x;T\n1;1.200\n2,5;3\n",
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_numbers_as_a_clean_file(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(SAME[name].encode("utf-16"))
    assert fdrom.read_columns(tmp_path / "data.csv", "x", "T").tolist() == [[0.25, -1.5], [2, 30]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x\tT\n0,250\t\u22121,500\n2\t30", "utf-8"),
        ("x\tT\n0,250\t\u22121,500\n2\t30", "utf-16-le"),
        ("x (µm),T (°C)\n0.25,-1.5\n2,30\n", "cp1252"),
        ('plugin = "airfoil"\n[options]\nstart = "Flügel.dat"\n', "cp1252"),
    ],
)
def test_a_short_file_is_decoded_exactly(text, encoding, tmp_path):
    """A guess from the letters' statistics gets each of these wrong."""
    (tmp_path / "data.txt").write_bytes(text.encode(encoding))
    assert fdrom.read_text(tmp_path / "data.txt") == text


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_gets_the_line_and_the_cause(cause, tmp_path):
    (tmp_path / "data.csv").write_text(REFUSED[cause])
    with pytest.raises(fdrom.InputError, match=cause):
        fdrom.read_columns(tmp_path / "data.csv", "x", "T")
