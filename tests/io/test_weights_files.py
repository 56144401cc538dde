import gzip
import io
import struct
import tracemalloc
from pathlib import Path

import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import torch

import sarscore
from sarscore import SarscoreError, SarscoreWarning, Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
EXAMPLES = Path(libpysal.__file__).parent / "examples"


def links(weights):
    ids = list(range(weights.n) if weights.ids is None else weights.ids)
    entries = weights.to_scipy().tocoo()
    return {
        (ids[i], ids[j]): value for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)
    }


@pytest.fixture(scope="module")
def simulated():
    """A directed graph with an isolate, and a SAR sample on it, fitted from a dense matrix without ids."""
    rng, n = np.random.default_rng(1), 40
    adjacency = (rng.random((n, n)) < 0.12) * (1 - np.eye(n))
    adjacency[7] = adjacency[:, 7] = 0
    x = rng.normal(size=n)
    matrix = adjacency / np.maximum(adjacency.sum(1, keepdims=True), 1)
    y = np.linalg.solve(np.eye(n) - 0.4 * matrix, 1 + x + rng.normal(size=n))
    table = pd.DataFrame({"id": 1000 + 3 * np.arange(n), "y": y, "x": x})
    return table, adjacency, sarscore.fit_arrays(y, np.c_[np.ones(n), x], matrix)


def sources(matrix, ids, folder):
    """One graph in every form, each as a function that builds it."""
    rows, columns = np.nonzero(matrix)
    edges = pd.DataFrame({"source": ids[rows], "target": ids[columns]})
    square = pd.DataFrame(matrix, ids, ids)
    neighbours = {int(unit): ids[row > 0].tolist() for unit, row in zip(ids, matrix, strict=True)}
    graph = nx.from_dict_of_lists(neighbours, nx.DiGraph)
    gal = "".join(f"{unit} {len(row)}\n{' '.join(map(str, row))}\n" for unit, row in neighbours.items())
    gwt = edges.assign(w=1.0).to_csv(sep=" ", header=False, index=False)
    w = libpysal.weights.W(neighbours, silence_warnings=True)

    def saved(name, save, **options):
        def build():
            if isinstance(save, str):
                (folder / name).write_text(save)
            else:
                save(folder / name)
            return read_weights(folder / name, **options)

        return build

    def as_swm(path):
        parts = [b"id;Unknown\n", struct.pack("<2l", len(ids), 0)]
        for unit, row in neighbours.items():
            k = len(row)
            parts.append(struct.pack("<2l", unit, k))
            parts.append(struct.pack(f"<{k}l{k + 1}d", *row, *[1.0] * k, k) if row else b"")
        path.write_bytes(b"".join(parts))

    return {
        "csv": saved("e.csv", edges.to_csv(index=False)),
        "csv with row numbers": saved("e.csv", edges.to_csv()),
        "tsv": saved("e.tsv", edges.to_csv(sep="\t", header=False, index=False)),
        "whitespace": saved("e.txt", "# a comment\n" + gwt),
        "padded ids": saved("e.csv", edges.map("{:06d}".format).to_csv(index=False)),
        "float ids": saved("e.txt", lambda path: np.savetxt(path, edges)),
        "gzip": saved("e.csv.gz", lambda path: edges.to_csv(path, index=False)),
        "parquet": saved("e.parquet", edges.to_parquet),
        "excel": saved("e.xlsx", lambda path: edges.to_excel(path, index=False)),
        "networkx's file": saved("e.edgelist", lambda path: nx.write_edgelist(graph, path)),
        "gal": saved("w.gal", f"{len(ids)}\n{gal}"),
        "gal, long header": saved("w.GAL", f"0 {len(ids)} layer id\n{gal}"),
        "gwt": saved("w.gwt", f"{len(ids)}\n{gwt}"),
        "kwt, long header": saved("w.kwt", f"0 {len(ids)} layer id\n{gwt}"),
        "swm": saved("w.swm", as_swm),
        "matrix market": saved("w.mtx", lambda path: scipy.io.mmwrite(path, sp.coo_array(matrix)), ids=ids),
        "npz": saved("w.npz", lambda path: sp.save_npz(path, sp.csr_array(matrix)), ids=ids),
        "npy": saved("w.npy", lambda path: np.save(path, matrix), ids=ids),
        "square": saved("w.txt", lambda path: np.savetxt(path, matrix), ids=ids),
        "square, labelled": saved("w.csv", square.iloc[:, ::-1].to_csv()),
        "square, labels above": saved("w.csv", square.to_csv(index=False)),
        "square, labels beside": saved("w.csv", square.to_csv(header=False)),
        "square, excel": saved("w.xlsx", square.to_excel),
        "numpy": lambda: Weights(matrix, ids),
        "scipy csr": lambda: Weights(sp.csr_matrix(matrix), ids),
        "scipy coo": lambda: Weights(sp.coo_array(matrix > 0), ids),
        "torch dense": lambda: Weights(torch.tensor(matrix).float(), torch.tensor(ids)),
        "torch coo": lambda: Weights(torch.tensor(matrix).to_sparse(), ids),
        "torch csr": lambda: Weights(torch.tensor(matrix).to_sparse_csr(), ids),
        "edge_index": lambda: Weights(torch.tensor(np.array([rows, columns])), ids),
        "frame of edges": lambda: edges,
        "pairs": lambda: Weights(edges.to_numpy().tolist()),
        "square frame": lambda: square.iloc[:, ::-1],
        "mapping": lambda: neighbours,
        "networkx": lambda: graph,
        "libpysal W": lambda: w,
        "libpysal Graph": lambda: libpysal.graph.Graph.from_W(w),
    }


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("seed", [0, 1])
def test_one_graph_in_every_form_and_order_gives_one_fit(simulated, tmp_path, seed):
    table, adjacency, expected = simulated
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(table))
    for form, build in sources(adjacency[order][:, order], table["id"].to_numpy()[order], tmp_path).items():
        result = sarscore.fit("y ~ x", table.sample(frac=1, random_state=rng), build(), id="id")
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-7, err_msg=form)
        np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=1e-7, err_msg=form)
        np.testing.assert_allclose(result.resids.sort_index(), expected.resids, atol=1e-7, err_msg=form)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "path",
    sorted(path for suffix in ("gal", "gwt", "kwt") for path in EXAMPLES.rglob(f"*.{suffix}")),
    ids=lambda path: path.name,
)
def test_examples_of_libpysal_read_as_libpysal_reads_them(path):
    theirs = libpysal.io.open(str(path)).read()
    expected = {
        (int(float(unit)), int(float(other))): value
        for unit, row in theirs
        for other, value in row.items()
        if value
    }
    ours = read_weights(path, normalize="none", self_links="keep")
    assert ours.n == theirs.n
    assert links(ours) == pytest.approx(expected, rel=1e-14)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("wmat/ohio.swm", "swm"),
        ("wmat/spat-sym-us.mat", "mat"),
        ("wmat/spat-sym-us.wk1", "wk1"),
        ("wmat/stata_sparse.txt", "stata_text"),
        ("wmat/geobugs_scot", "geobugs_text"),
        ("arcgis/arcgis_txt.txt", "arcgis_text"),
        ("arcgis/arcgis_ohio.dbf", "arcgis_dbf"),
        ("wmat/wmat.mtx", "mtx"),
    ],
)
def test_other_gis_formats(name, format):
    theirs = libpysal.io.open(str(EXAMPLES / name), "r", format).read()
    ours = read_weights(EXAMPLES / name, format=format, normalize="none", self_links="keep")
    np.testing.assert_allclose(ours.to_scipy().toarray(), theirs.full()[0])


WEIGHTED = {(1, 2): 0.5, (2, 1): 1.5, (2, 3): 2.0}


@pytest.mark.parametrize(
    "content",
    [
        "1,2,0.5\n2,1,1.5\n2,3,2\n",
        "1;2;0,5\n2;1;1,5\n2;3;2\n",
        "1 2 0,5\n2 1 1,5\n2 3 2,0\n",
        "% made up\n  1  2\t0.5 # first\n\n# middle\n2 1\t1.5\n2 3\t2\n",
        "Links of 2020\n\nweight,To,From\n0.5,2,1\n1.5,1,2\n2,3,2\n",
        "a,b,w\n1,2,0.5\n2,1,1.5\n2,3,2\n3,1,0\n",
        "source,target,year,weight\n1,2,2020,0.5\n2,1,2020,1.5\n2,3,2020,2\n",
        "1 2 {'weight': 0.5}\n2 1 {'weight': 1.5}\n2 3 {'weight': 2}\n",
        ",1,2,3\n1,0,0.5,0\n2,1.5,0,2\n3,0,0,0\n",
        "id;3;2;1\n1;;0,5;\n2;2;;1,5\n3;;;\n",
        '"","X1","X2","X3"\n"1",0,0.5,0\n"2",1.5,0,2\n"3",0,0,0\n',
        '"V1" "V2" "V3"\n"1" 0 0.5 0\n"2" 1.5 0 2\n"3" 0 0 0\n',
        gzip.compress("1\t2\t0.5\r\n2\t1\t1.5\r\n2\t3\t2\r\n".encode("utf-16"), mtime=0),
    ],
)
def test_layouts_of_one_weighted_graph(write, content):
    assert links(read_weights(write(content), normalize="none")) == WEIGHTED


def test_text_ids_and_their_header(write):
    expected = {("Ann Lee", "Bo"): 1, ("Bo", "Ann Lee"): 1}
    body = "Ann Lee,Bo\nBo,Ann Lee\n"
    assert links(read_weights(write(body))) == links(read_weights(write("from,to\n" + body))) == expected
    assert links(read_weights(write("pupil,friend\n" + body), header=True)) == expected
    assert read_weights(write("E01,E02\nE03,E04\n"), directed=False).n == 4
    assert list(read_weights(write("01,1\n1,01\n")).ids) == ["01", "1"]


@pytest.mark.parametrize(("last", "more"), [("", []), ("01,001\n", ["01"]), ("001,x\n", ["x"])])
@pytest.mark.usefixtures("quiet")
def test_padded_ids_stay_as_written_to_the_end_of_the_file(write, last, more):
    body = "".join(f"{unit:03d},{unit + 1:03d}\n" for unit in range(300))
    assert set(read_weights(write(body + last)).ids) == {*map("{:03d}".format, range(301)), *more}


def test_choosing_columns(write):
    path = write("a,b,km\n1,2,3\n2,1,4\n")
    with pytest.warns(SarscoreWarning, match="'km' was taken as the links' weights"):
        assert links(read_weights(path, normalize="none")) == {(1, 2): 3, (2, 1): 4}
    assert links(read_weights(path, columns=["a", "b"], normalize="none")) == {(1, 2): 1, (2, 1): 1}
    assert links(read_weights(path, columns=[1, 0, 2], normalize="none")) == {(2, 1): 3, (1, 2): 4}
    with pytest.warns(SarscoreWarning, match="'km', 'year' were not used"):
        read_weights(write("from,to,km,year\n1,2,3,4\n2,1,3,4\n"))


@pytest.mark.parametrize(("body", "ids"), [("0 1 1\n1 0 1\n", [0, 1, 2]), ("1 3 1\n3 1 1\n", [1, 2, 3])])
def test_a_gwt_header_restores_units_with_no_link(write, body, ids):
    weights = read_weights(write("3\n" + body, "w.gwt"))
    assert list(weights.ids) == ids
    assert weights.n_isolates == 1


def test_first_id_numbers_the_units(write):
    assert links(read_weights(write("0,1\n1,0\n"), first_id=1)) == {(1, 2): 1, (2, 1): 1}
    assert links(read_weights(write("2\n2 0\n1 1\n2\n", "w.gal"), first_id=0)) == {(0, 1): 1}


MARKET = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = "0,1,2,3,4\n1,0,1,0,0\n2,1,0,0,0\n3,0,0,0,1\n4,0,0,1,0\n"


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("e.csv", "pupil,friend\nAnn,Bo\nBo,Ann\n", {}, "could be a header or a link"),
        ("e.csv", "from,to\nAnn,Bob\nBob,NA\n", {}, "'NA' in place of an id"),
        ("e.csv", "from\n1\n2\n", {}, "needs two columns"),
        ("e.csv", "from,to\n1,2\n3,\n2,1\n", {}, r"lacks an id in 1 link \(links 2\)"),
        ("e.csv", "from,to,w\n1,2,1\n2,1,high\n", {}, "not a number in 1 link .'high'"),
        ("e.csv", "a,b,c,d\n1,2,3,4\n", {}, "not clear which of the columns"),
        ("e.csv", "a,b\n1,2\n", {"columns": ["a", "c"]}, "no column 'c'"),
        ("e.csv", "a,b\n1,2\n", {"columns": "a"}, "two or three names"),
        ("e.csv", "a,b\n5,9\n", {"first_id": 0}, "ids that count its units"),
        ("e.csv", "a,b\n5,9\n", {"first_id": "1"}, "whole number"),
        ("e.csv", "a,b\n5,9\n", {"format": "gaal"}, "Did you mean 'gal'"),
        ("w.csv", "0,1,1,1,1\n1,0,1,1,1\n", {"format": "matrix"}, "2 rows and 5 columns"),
        ("w.csv", "0,1,1\n1,0,NA\n1,1,0\n", {"format": "matrix"}, "Line 2 .* 'NA' where a weight"),
        ("w.csv", "0,1,1\n1,0\n1,1,0\n", {"format": "matrix"}, "Line 2 .* 2 cells, not 3"),
        ("w.csv", ",a,b\na,0,1\nc,1,0\n", {}, "no column of the same label .'c'"),
        ("w.csv", ",1,2,\n1,0,1,\n2,1,0,\n3,1,1,\n", {"format": "matrix"}, "empty label"),
        ("w.csv", SYMMETRIC, {}, "could be ids or weights"),
        ("w.gal", "units\n1 0\n", {}, "starts with its number of units"),
        ("w.gal", "3\n1 1\n2\n2 1\n1\n", {}, "says 3 units, but the file lists 2"),
        ("w.gal", "2\n1 2\n2\n2 1\n1\n", {}, "Line 2 .* 2 neighbours, but the next line lists 1"),
        ("w.gal", "2\n1 0\n2\n2 1\n1\n", {}, "Line 3 .* should hold an id and its number"),
        ("w.gal", "2\n1 1\n9\n2 1\n1\n", {}, "no entry of their own: '9'"),
        ("w.gal", "2\n1 0\n1 0\n", {}, "1 id repeated"),
        ("w.gal", "1\n1 0\n", {"columns": [0, 1]}, "applies to an edge list"),
        ("w.gwt", "1 2 1\n2 1 1\n", {}, "not with a GWT header"),
        ("w.gwt", "2\n1 2 1\n2 3 1\n", {}, "says 2 units, but the links name 3"),
        ("w.gwt", "2\n1 2 1 1\n", {}, "two ids and a weight"),
        ("w.mtx", MARKET + "2 3 1\n1 2 1\n", {}, "must be square"),
        ("w.mtx", MARKET + "2 2 1\n1 2 0,5\n", {}, "commas among its numbers"),
        ("w.mtx", MARKET + "2 2 2\n1 2 1\n", {}, "could not be read as a Matrix Market"),
        ("w.npz", "text", {}, "could not be read as a NumPy"),
        ("w.swm", "text", {}, "could not be read as swm"),
        ("w.geojson", "{}", {}, "is a map.*Weights.contiguity"),
    ],
)
def test_refusals(write, name, content, options, message):
    with pytest.raises(SarscoreError, match=message):
        read_weights(write(content, name), **options)


def test_a_numeric_corner_is_settled_by_header(write):
    assert list(read_weights(write(SYMMETRIC), header=True).ids) == [1, 2, 3, 4]
    assert read_weights(write(SYMMETRIC), header=False, normalize="none").n == 5


def test_archives_are_checked_and_never_unpickled(tmp_path):
    path = tmp_path / "w.npz"
    for arrays, message in [
        ({"w": np.array([[None]])}, "allow_pickle"),
        ({"a": [1], "b": [2]}, "holds the arrays 'a', 'b'"),
        ({"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [7], "indptr": [0, 1, 1]}, "indices"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(SarscoreError, match=message):
            read_weights(path)


def huge_npy():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    return stream.getvalue()


def huge_npz():
    stream = io.BytesIO()
    np.savez(stream, format="coo", shape=[10**12, 10**12], data=[1.0], row=[0], col=[1])
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.gal", f"{10**12}\n1 0\n", "1,000,000,000,000 units, and the limit"),
        ("w.gwt", f"0 {10**12} a b\n1 2 1\n", "1,000,000,000,000 units, and the limit"),
        ("w.mtx", f"{MARKET}{10**12} {10**12} 1\n1 2 1\n", "1,000,000,000,000 units, and the limit"),
        ("w.mtx", f"{MARKET}9 9 {10**12}\n1 2 1\n", "more than the file can hold"),
        ("w.mtx", MARKET.replace("coordinate", "array") + "100000 100000\n1\n", "dense matrix of 100,000"),
        ("w.swm", b"id;map\n" + (2 * 10**9).to_bytes(4, "little"), "2,000,000,000 units, and the limit"),
        ("w.npy", huge_npy(), "more than the file holds"),
        ("w.npz", huge_npz(), "1,000,000,000,000 units, and the limit"),
        ("w.csv", ("0," * 20_001 + "0\n") * 2, "dense matrix of 20,001"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_huge_claims_are_refused_before_memory_is_taken(write, name, content, message):
    path = write(content, name)
    tracemalloc.start()
    try:
        with pytest.raises(SarscoreError, match=message):
            read_weights(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
