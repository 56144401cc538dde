"""Columbus's links as other programs write them, and the signs that a file was misunderstood."""

import gzip
import json
import zipfile
from pathlib import Path

import geopandas as gpd
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import sarscore
from sarscore import SarscoreError, SarscoreWarning, Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
COLUMBUS = sarscore.load_example("columbus")
W = (COLUMBUS.weights.to_scipy().toarray() > 0) * 1.0
IDS = np.arange(1, 50)
PAIRS = np.argwhere(W) + 1
ONCE = PAIRS[PAIRS[:, 0] < PAIRS[:, 1]]
LISTS = {int(unit): IDS[row > 0].tolist() for unit, row in zip(IDS, W, strict=True)}
GRAPH = nx.from_dict_of_lists(LISTS)
SQUARE = pd.DataFrame(W.astype(int), IDS, IDS)
PLACES = COLUMBUS.table[["X", "Y"]].to_numpy()
DISTANCES = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)


def lines(template, pairs=PAIRS, **columns):
    return "".join(
        template.format(a, b, at=at, **{name: values[at] for name, values in columns.items()}) + "\n"
        for at, (a, b) in enumerate(pairs)
    )


def lists(template, between=" ", spell=str):
    return "".join(
        template.format(spell(unit), between.join(map(spell, row)), count=len(row)) + "\n"
        for unit, row in LISTS.items()
    )


def dense(weights, spell=int):
    order = weights.ids.get_indexer([spell(unit) for unit in IDS])
    assert weights.n == 49 and order.min() == 0, weights.ids
    return weights.to_scipy().toarray()[order][:, order]


@pytest.fixture
def read(write, tmp_path):
    """Read text, or what a function saves, without normalising."""

    def read(content, name="links.txt", **options):
        if callable(content):
            content(tmp_path / name)
        path = tmp_path / name if callable(content) else write(content, name)
        return read_weights(path, **{"normalize": "none", **options})

    return read


def as_dbf(frame):
    points = gpd.points_from_xy(IDS, IDS)
    return lambda path: gpd.GeoDataFrame(frame, geometry=points, crs=3857).to_file(path.with_suffix(".shp"))


def zipped(name, content):
    def save(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, text in {name: content, "README.txt": "About", "data/.DS_Store": ""}.items():
                archive.writestr(member, text)

    return save


def with_ids(prefix, square=SQUARE):
    return square.add_prefix(prefix).rename_axis("POLYID").reset_index()


BACKWARDS = SQUARE.iloc[::-1, ::-1]
VERTICES = "".join(f'{unit} "{unit}" 0.1 0.2 box\n' for unit in IDS)
GML_NODES = "".join(f"node [ id {unit} ]\n" for unit in IDS)
NODES = [{"id": int(unit)} for unit in IDS]
EDGES = [{"source": int(a), "target": int(b)} for a, b in PAIRS]
MIXED = [(a, b) for a, b in PAIRS if a < b or b > 20]
SAME = {
    "gephi.csv": "Source,Target,Type,Id,Label,timeset,Weight\n" + lines("{},{},Undirected,{at},,,1", ONCE),
    "gephi_no_weight.csv": "Source;Target;Id;Type\n" + lines("{};{};{at};undirected", [*ONCE, (2, 1)]),
    "gephi_mixed.csv": "Source,Target,Type\n"
    + lines("{},{},{kind}", MIXED, kind=["Directed" if min(pair) > 20 else "Undirected" for pair in MIXED]),
    "flag.csv": "from,to,directed\n" + lines("{},{},FALSE", ONCE),
    "numpy.edgelist": lines("{} {} {{'weight': np.float64(1.0)}}"),
    "attributes.edgelist": lines("{} {} {{'kind': 'road, #1', 'weight': np.int64(1), 'lanes': 2}}"),
    "no_weight.edgelist": lines("{} {} {{'lanes': 2}}"),
    "fortran.txt": lines("{} {} 0.10D+01"),
    "wide_digits.csv": "from,to,weight\n" + lines("{},{},１．０").replace("\n1,", "\n１,"),
    "row_numbers.csv": ",0,1\n" + lines("{at},{},{}"),
    "struck_out.csv": "#source,target\n#1,49\n%2,48\n" + lines("{},{}"),
    "blocks.csv": "unit,neighbour\n" + lists("{},{}", "\n,"),
    "census.txt": "".join(
        f'"Ward {unit}, OH"\t{unit}' + "\t".join(f'\t"Ward {other}, OH"\t{other}\n' for other in row)
        for unit, row in LISTS.items()
    ),
    "census_bars.txt": "County Name|County GEOID|Neighbor Name|Neighbor GEOID\n"
    + lines("Ward {0}, OH|{0}|Ward {1}, OH|{1}"),
    "lists.adjlist": lists("{} {}"),
    "commas.adjlist": "id,neighbours\n" + lists("{},{}", ","),
    "counted.adjlist": lists("{} {count} {}"),
    "colons.adjlist": lists("{}: [{}]", ", "),
    "quoted.adjlist": lists('{},"{}"', " "),
    "padded.adjlist": "".join(
        line + ",NA" * (10 - line.count(",")) + "\n" for line in lists("{},{}", ",").split()
    ),
    "networkx_lists.txt": lambda path: nx.write_adjlist(GRAPH.to_directed(), path),
    "many_lines.adjlist": lambda path: nx.write_multiline_adjlist(GRAPH.to_directed(), path),
    "gal.txt": "49\n" + lists("{} {count}\n{}"),
    "gwt.txt": "0 49 columbus POLYID\n" + lines("{} {} 1"),
    "gal.zip": zipped("data/w.gal", "49\n" + lists("{} {count}\n{}")),
    "g.graphml": lambda path: nx.write_graphml(GRAPH, path),
    "g.graphml.gz": lambda path: nx.write_graphml(GRAPH.to_directed(), path),
    "g.xml": lambda path: nx.write_graphml(GRAPH, path),
    "igraph.graphml": lambda path: nx.write_graphml(
        nx.convert_node_labels_to_integers(GRAPH, label_attribute="name").__class__(
            nx.relabel_nodes(nx.convert_node_labels_to_integers(GRAPH, label_attribute="name"), "n{}".format)
        ),
        path,
    ),
    "g.gexf": lambda path: nx.write_gexf(GRAPH, path),
    "g.gml": lambda path: nx.write_gml(GRAPH, path),
    "bare.gml": f'Creator "x"\ngraph\n[\n{GML_NODES}{lines("edge [ source {} target {} value 10e-1 ]")}]',
    "g.net": lambda path: nx.write_pajek(GRAPH, path),
    "mixed.net": "% a map\n*Vertices 49\n*Arcs\n"
    + lines("{} {} 1 c Blue", PAIRS[PAIRS.min(1) > 20])
    + "*Edges\n"
    + lines("{} {}", ONCE[ONCE.min(1) <= 20]),
    "lists.paj": f"*Network\n*Vertices 49\n{VERTICES}*Edgeslist\n{lists('{} {}')}*Vector\n*Vertices 49",
    "matrix.net": "*Vertices 49\n*Matrix\n" + SQUARE.to_csv(sep=" ", header=False, index=False),
    "plain.net": lines("{} {}"),
    "node_link.json": json.dumps(nx.node_link_data(GRAPH, edges="edges")),
    "adjacency.json": json.dumps(nx.adjacency_data(GRAPH)),
    "cytoscape.cyjs": json.dumps(nx.cytoscape_data(GRAPH)),
    "d3.json": json.dumps({"nodes": NODES, "links": [{**edge, "value": 1} for edge in EDGES]}),
    "d3_positions.json": json.dumps(
        {
            "nodes": [{"name": str(unit)} for unit in IDS],
            "links": [{end: unit - 1 for end, unit in edge.items()} for edge in EDGES],
        }
    ),
    "records.json": json.dumps(EDGES),
    "mapping.json": json.dumps(LISTS),
    "b2.xlsx": lambda path: SQUARE.to_excel(path, startrow=1, startcol=1),
    "d5_blanks.xlsx": lambda path: SQUARE.where(W > 0).to_excel(path, startrow=4, startcol=3),
    "title_at_a1.csv": "Contiguity\n" + "".join(f",,{line}\n" for line in SQUARE.to_csv().splitlines()),
    "by_label.dbf": as_dbf(with_ids("N", BACKWARDS)),
    "by_position.dbf": as_dbf(with_ids("W", BACKWARDS.set_axis(IDS, axis=1))),
    "matrix.dta": lambda path: with_ids("_").to_stata(path, write_index=False),
    "matrix.parquet": lambda path: with_ids("").to_parquet(path),
    "one_end_labelled.dta": lambda path: pd.DataFrame(PAIRS, columns=["a", "b"]).to_stata(
        path, write_index=False, value_labels={"a": {unit: f"Ward {unit}" for unit in LISTS}}
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_gives_the_map(read, name):
    np.testing.assert_array_equal(dense(read(SAME[name], name)), W)


MARKET = "%%MatrixMarket matrix coordinate {} general\n% 1,5D\n49 49 230\n"
WITHOUT_IDS = {
    "sparse.mat": lambda path: scipy.io.savemat(path, {"W": sp.csc_array(0.15 * W), "n": 49, "xy": PLACES}),
    "dense.mat": lambda path: scipy.io.savemat(path, {"W": 0.15 * W}, do_compression=True),
    "struct.mat": lambda path: scipy.io.savemat(path, {"Problem": {"A": sp.csc_array(0.15 * W), "id": 1}}),
    "triplets.mat": lambda path: scipy.io.savemat(path, {"w": np.c_[PAIRS, np.full(230, 0.15)]}),
    "fortran.mtx": MARKET.format("real") + lines("{} {} 1.5D-1"),
    "no_letter.mtx": MARKET.format("real") + lines("{} {} 0.15+000"),
    "not_integer.mtx": MARKET.format("integer") + lines("{} {} 0.15"),
    "market.txt": MARKET.format("real") + lines("{} {} 1.5e-01"),
    "c3.xlsx": lambda path: (0.15 * SQUARE).to_excel(path, startrow=2, startcol=2, header=False, index=False),
    "bare.dbf": as_dbf((0.15 * SQUARE).add_prefix("var").reset_index(drop=True)),
    "matrix.json": json.dumps((0.15 * W).tolist()),
}


@pytest.mark.parametrize("name", WITHOUT_IDS)
def test_a_file_without_ids_gives_the_weights(read, name):
    np.testing.assert_allclose(read(WITHOUT_IDS[name], name).to_scipy().toarray(), 0.15 * W)


@pytest.mark.parametrize("note", ["Source: Anselin, 1988", "\nQueen contiguity", "Queen" + "," * 49])
@pytest.mark.parametrize("labels", [False, True])
def test_a_note_under_a_matrix(read, note, labels):
    square = SQUARE.rename(index="u{}".format, columns="u{}".format)
    with pytest.warns(SarscoreWarning, match="text under the table"):
        weights = read(square.to_csv(index=labels, header=labels) + note)
    np.testing.assert_array_equal(weights.to_scipy().toarray(), W)


def test_a_matrix_whose_column_names_were_mended(read):
    names = [f"Ward {unit}-a" for unit in IDS]
    square = pd.DataFrame(W, names, [name.replace(" ", ".").replace("-", ".") for name in names])
    np.testing.assert_array_equal(dense(read(square.iloc[:, ::-1].to_csv()), "Ward {}-a".format), W)
    np.testing.assert_array_equal(dense(Weights(with_ids(""), normalize="none")), W)


@pytest.mark.parametrize("mark", "#%")
@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("name", ["e.csv", "e.txt", "w.gal", "w.adjlist", "matrix.csv"])
def test_ids_that_start_like_comments(read, mark, every, name):
    def spell(unit):
        return f"{mark * (int(unit) % every == 0)}t{unit}"

    pairs = [(spell(a), spell(b)) for a, b in PAIRS]
    content = {
        "e.csv": "from,to\n" + lines("{},{}", pairs),
        "e.txt": "# from Twitter\n" + lines("{} {}", pairs),
        "w.gal": "49\n" + lists("{} {count}\n{}", spell=spell),
        "w.adjlist": "# from Twitter\n" + lists("{} {}", spell=spell),
        "matrix.csv": SQUARE.rename(index=spell, columns=spell).to_csv(),
    }
    np.testing.assert_array_equal(dense(read(content[name], name), spell), W)


@pytest.mark.parametrize(("first", "n", "reading"), [("#c,a", 3, "links"), ("#3,1", 2, "comments")])
def test_a_marked_line_that_could_be_either_gets_a_warning(read, first, n, reading):
    with pytest.warns(SarscoreWarning, match=f"read as {reading}"):
        assert read(f"from,to\n{first}\n" + ("a,b\nb,a\n" if n == 3 else "1,2\n2,1\n")).n == n


@pytest.mark.parametrize("name", ["w.gal", "e.csv", "w.adjlist"])
def test_an_id_that_r_wrote_with_an_exponent(read, name):
    def spell(unit):
        return str(unit + 99_990).replace("100000", "1e+05")

    content = {
        "w.gal": "49\n" + lists("{} {count}\n{}", spell=spell),
        "w.adjlist": lists("{} {}", spell=spell),
    }
    content["e.csv"] = lines('"{}","{}"', [(spell(a), spell(b)) for a, b in PAIRS])
    np.testing.assert_array_equal(dense(read(content[name], name), lambda unit: unit + 99_990), W)


@pytest.mark.parametrize(
    "content",
    [
        "0,1\n" + lines("{},{}"),
        "0 1\n" + lines("{} {}"),
        "0\t1\t2\n" + lines("{}\t{}\t1"),
        "49 230\n" + lines("{} {}"),
    ],
    ids=["commas", "spaces", "weights", "counts"],
)
def test_a_first_line_that_may_not_be_a_link(read, content):
    with pytest.warns(SarscoreWarning, match="header=True"):
        read(content)
    np.testing.assert_array_equal(dense(read(content, header=True, values="weight")), W)
    assert read(content, header=False).nnz == 231


def test_names_in_blocks_are_not_taken_for_notes(read):
    pairs = "from,to\nNew York,New Jersey\n,Rhode Island\nNew Jersey,New York\n"
    assert read(pairs + "Rhode Island,New York\n,New Jersey\n").nnz == 5


def test_a_true_link_from_0_to_1_gets_no_warning(read):
    assert read(lines("{},{}", PAIRS - 1)).nnz == read(lines("{} {}", ONCE - 1), directed=False).nnz == 230


def test_adjacency_lists_under_another_suffix_are_pointed_out(read):
    ring = "".join(f"{unit} {(unit + 1) % 9} {(unit - 1) % 9}\n" for unit in range(9))
    with pytest.warns(SarscoreWarning, match='format="adjlist"'):
        read(ring, flow="target_to_source")
    assert read(ring, format="adjlist").nnz == 18
    with pytest.raises(SarscoreError, match='format="adjlist"'):
        read(lists("{} {}"))


def test_graph_files_keep_isolates_direction_and_labels(read):
    graph = nx.DiGraph([("Köln", "b b", {"weight": 2.5}), ("b b", "Köln", {"weight": 0.5})])
    graph.add_node("alone")
    savers = {"graphml": nx.write_graphml, "gexf": nx.write_gexf, "gml": nx.write_gml, "net": nx.write_pajek}
    savers["json"] = lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    for suffix, save in savers.items():
        weights = read(lambda path, save=save: save(graph, path), f"g.{suffix}")
        assert list(weights.ids) == ["Köln", "b b", "alone"]
        assert weights.to_scipy().toarray().tolist() == [[0, 2.5, 0], [0.5, 0, 0], [0, 0, 0]]
    assert list(read(lambda path: nx.write_pajek(graph, path), "g.net", first_id=1).ids) == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.mtx", MARKET.format("real") + lines("{} {} 1/3"), "Line 4 .* '/3' in a number"),
        ("w.mtx", MARKET.format("pattern") + lines("{} {} 2"), "2 numbers, not 3"),
        ("g.net", "*Vertices 2\n*Arcs\n1 3\n", "Line 3 .* numbered from 1 to 2"),
        ("g.net", f"*Vertices {10**12}\n", "units, and the limit"),
        ("g.net", "*Vertices 1\n*Vertices 1\n", "several networks"),
        ("g.graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "XML entities"),
        ("g.graphml", "<graphml", "could not be read as a GraphML file"),
        ("g.gml", "<ogr:FeatureCollection/>", "is a map"),
        ("g.json", '{"type": "FeatureCollection"}', "is a map"),
        ("g.json", '{"nodes": ["a"], "links": [{"source": "a", "target": "b"}]}', "does not list: 'b'"),
        ("g.dot", "graph { a -- b }", "Save the graph as GraphML"),
        ("w.mat", lambda path: scipy.io.savemat(path, {"A": W, "B": W}), "'A', 'B'. Choose one with sheet="),
        ("w.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "-v7"),
        ("e.csv", "from,to,Type\n1,2,Undirected\n2,3,Both\n", "others 'both'"),
        ("e.csv", "to,unit\n2,1\n3,\n1,2\n1,3\n", "name that column first"),
        ("w.csv", ",a,b,c,d\na,0,1,0,0\nb,1,0,x,0\nc,0,1,0,1\nd,0,0,1,0\n", "Line 3 .* 'x' where a weight"),
        ("e.csv", "from,to\n1,2\n1,3\n,1\n3,1\n", "lacks an id in 1 link .*Fill it in"),
    ],
    ids=lambda value: str(value)[:16] if isinstance(value, str) else "",
)
def test_refusals(read, name, content, message):
    with pytest.raises(SarscoreError, match=message):
        read(content, name)


SHUFFLED = np.random.default_rng(0).permutation(49)


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame([*ONCE, ONCE[0, ::-1]]),
        pd.DataFrame([*ONCE, *ONCE[:4, ::-1]]).to_numpy().T - 1,
        np.triu(W),
        sp.csr_array(np.tril(W) + np.triu(W) * (IDS == 1)[:, None]),
        np.triu(W)[SHUFFLED][:, SHUFFLED],
        nx.DiGraph(nx.from_numpy_array(np.triu(W), create_using=nx.DiGraph)),
    ],
    ids=["one pair reversed", "edge_index", "triangular", "almost triangular", "shuffled", "networkx"],
)
def test_weights_that_are_almost_wholly_one_way(source):
    with pytest.warns(SarscoreWarning, match="probably undirected"):
        Weights(source)
    assert Weights(source, directed=False).nnz == 230
    assert Weights(source, flow="target_to_source").nnz < 125


def test_directed_graphs_get_no_warning():
    random = np.random.default_rng(0)
    for n in (60, 300, 3000):
        Weights(sp.csr_array((random.random((n, n)) < 4 / n) & ~np.eye(n, dtype=bool)))
    Weights(Weights.knn(PLACES, 2).edge_index)


ON_LINKS = DISTANCES[W > 0]
SECONDS = np.random.default_rng(0).integers(1.08e9, 1.1e9, 230)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("w.gwt", "49\n" + lines("{} {} {d}", d=ON_LINKS), "distances"),
        ("e.txt", lines("{} {} {d}", d=ON_LINKS), "distances"),
        ("e.csv", "from,to,weight\n" + lines("{},{},{d}", d=ON_LINKS), "distances"),
        ("e.csv", "from,to,NEAR_DIST\n" + lines("{},{},{d}", d=ON_LINKS), "distances"),
        ("w.csv", pd.DataFrame(DISTANCES * W, IDS, IDS).to_csv(), "distances"),
        ("e.txt", lines("{} {} {d}", d=SECONDS), "times"),
        ("e.txt", lines("{} {} {d}", d=1000 * SECONDS), "times"),
        ("e.txt", lines("{} {} {d}", d=20200101 + SECONDS % 28), "times"),
        ("e.txt", lines("{} {} {d}", d=1990 + SECONDS % 28), "times"),
        ("e.csv", "from,to,timestamp\n" + lines("{},{},{d}", d=1 + SECONDS % 999), "times"),
    ],
    ids=lambda value: value[:14],
)
def test_values_that_are_not_weights(read, name, content, kind):
    with pytest.warns(SarscoreWarning, match=f'look like {kind}.*values="binary"'):
        default = dense(read(content, name))
    np.testing.assert_array_equal(dense(read(content, name, values="weight")), default)
    np.testing.assert_array_equal(dense(read(content, name, values="binary")), W)
    if kind == "distances":
        np.testing.assert_allclose(default[W > 0], ON_LINKS)
        np.testing.assert_allclose(dense(read(content, name, values="inverse"))[W > 0], 1 / ON_LINKS)


@pytest.mark.parametrize(
    "values",
    [1 / ON_LINKS, ON_LINKS**-2, np.exp(-ON_LINKS), 1 + SECONDS % 5, (W / W.sum(1)[:, None])[W > 0]],
    ids=["inverse", "inverse square", "decay", "counts", "normalised"],
)
def test_true_weights_get_no_warning(read, values):
    for name, header in (("e.txt", ""), ("w.gwt", "49\n")):
        np.testing.assert_allclose(dense(read(header + lines("{} {} {d}", d=values), name))[W > 0], values)


def test_geoda_s_own_file_holds_distances():
    with pytest.warns(SarscoreWarning, match="GeoDa writes distances"):
        read_weights(Path(libpysal.__file__).parent / "examples/juvenile/juvenile.gwt", normalize="none")


def test_binary_values_settle_what_weights_cannot(read):
    events = "1 2 1083534359\n2 1 1083534400\n1 2 1083539999\n"
    with pytest.raises(SarscoreError, match='values="binary"'):
        read(events)
    assert read(events, values="binary", directed=False).nnz == 2
    assert read("1,2,2020-01-01\n2,1,2020-03-01\n", values="binary").nnz == 2
    assert Weights(np.array([[0, 2], [3, 0]]), values="binary", directed=False).nnz == 2
    same_place = "2\n1 2 0\n2 1 0\n"
    assert read(same_place, "w.gwt", values="binary").nnz == 2
    with pytest.raises(SarscoreError, match="units 1, 2 are 0 apart"):
        read(same_place, "w.gwt", values="inverse")
    with pytest.warns(SarscoreWarning, match="1 link whose value is 0"):
        assert read("1 2 1\n2 1 1\n1 3 0\n", values="binary").nnz == 2
    with pytest.raises(SarscoreError, match="none was found"):
        read("1 2\n2 1\n", values="inverse")
    with pytest.raises(SarscoreError, match="Did you mean 'inverse'"):
        read(events, values="invers")


def test_what_cannot_fit_in_memory_is_refused_with_its_need(read, monkeypatch):
    for module in ("capacity", "archives"):
        monkeypatch.setattr(f"sarscore.io.{module}.available_memory", lambda: 4e7)
    with pytest.raises(SarscoreError, match="174,965,000 links.* needs about 7.0 GB of memory, and 40 MB"):
        Weights.from_groups(pd.DataFrame({"g": np.arange(35_000) % 7}), "g")
    packed = gzip.compress(b"1,2\n" * 2**18, mtime=0) * 2000
    with pytest.raises(SarscoreError, match=r"unpacks to about [12]\.\d GB, so reading it needs at least"):
        read(packed, "e.csv.gz")
    with pytest.raises(SarscoreError, match="unpacks to about 16 MB"):
        read(zipped("e.csv", "1,2\n" * 4_000_000), "e.zip")
