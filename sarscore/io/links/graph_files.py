"""The files of network software: GraphML, GEXF and GML through networkx, and JSON."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, import_extra, some
from sarscore.io.ids import counting_prefix, locate, number_keys, plain_ids, tidy_ids, unique_ids
from sarscore.io.links.edges import ColumnChoice, from_edge_frame
from sarscore.io.links.graphs import apply_direction, as_numbers, from_matrix, from_neighbours
from sarscore.io.links.links import Links
from sarscore.io.links.listed import LinkList, LinkOptions
from sarscore.io.text import reading

Attributes = dict[str, Any]
_WEIGHT_KEYS = ("weight", "Weight", "value")
_NAMES = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML"}


def map_error(path: Path) -> SarscoreError:
    """Return the error for a map that was given in place of a file of links."""
    return SarscoreError(
        f"{path} is a map, not a list of links. Build weights from it with Weights.contiguity, "
        "Weights.knn or Weights.distance_band."
    )


def read_with_networkx(data: bytes, path: Path, format: str, options: LinkOptions, by_number: bool) -> Links:
    """Return the links of a GraphML, GEXF or GML file.

    Where the file only numbers its nodes, their labels become the ids, unless `by_number`.
    """
    networkx = import_extra("networkx", "io", f"Reading {_NAMES[format]} files")
    with reading(path, f"a {_NAMES[format]} file"):
        if format == "gml":
            if data.lstrip().startswith(b"<"):  # the Geography Markup Language has the same suffix
                raise map_error(path)
            # networkx refuses a repeated link unless the file says that it may have some.
            text = re.sub(r"(?m)^\s*multigraph\s+\d\s*$", "", data.decode())
            text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
            text = re.sub(
                r"(?m)(\s[-+]?\d+)([eE][-+]?\d+)(?=\s*\]?\s*$)", r"\1.0\2", text
            )  # as igraph writes
            graph = networkx.parse_gml(text, label=None)
        elif b"<!ENTITY" in data:
            raise SarscoreError(f"{path} defines XML entities, which a graph has no need of. Remove them.")
        else:
            plain = io.BytesIO(re.sub(rb"^\s*(<\?xml.*?\?>)?", b"", data, count=1))  # it is UTF-8 by now
            graph = (networkx.read_graphml if format == "graphml" else networkx.read_gexf)(plain)
    keys, nodes, default = list(graph), list(graph.nodes.values()), graph.graph.get("edge_default", {})
    edges = [{**default, **more, "source": a, "target": b} for a, b, more in graph.edges(data=True)]
    ids = plain_ids(unique_ids(keys, f"The nodes of {path}"))
    links = _listed(edges, ids, not graph.is_directed(), path).links(len(keys), ids, options)
    if not by_number and (format == "gml" or counting_prefix(ids) == "n"):  # igraph and yEd write n0, n1, ...
        key = next((key for key in ("name", "label", "id") if any(key in node for node in nodes)), None)
        label_units(links, [node.get(key) for node in nodes], path)
    return links


def label_units(links: Links, labels: list[Any], path: Path) -> None:
    """Replace ids that only count a file's nodes by the nodes' labels, if all have distinct ones."""
    if links.ids is None or all(label in (None, "") for label in labels):
        return
    keys = number_keys(links.ids)
    if keys.dtype == np.int64 and (keys.min() not in (0, 1) or keys.max() - keys.min() != len(keys) - 1):
        return
    named = tidy_ids([label for label in labels if label not in (None, "")], f"The labels of {path}")
    if len(named) == len(labels) and named.is_unique:
        links.ids = plain_ids(named)
    else:
        links.warnings.append(
            f"Some labels in {path.name} are missing or repeated, so the units' ids are the file's own "
            f"numbers ({some(links.ids, 3)})."
        )


def _listed(edges: list[Attributes], ids: pd.Index, two_way: bool, path: Path) -> LinkList:
    """Return a graph file's edges by their ends' positions in `ids`. `two_way` is the default direction."""
    ends = [edge[end] for end in ("source", "target") for edge in edges]
    ends = [end["id"] if isinstance(end, dict) else end for end in ends]  # d3 puts the node itself there
    codes, named = tidy_ids(_hashable(ends), f"The links of {path}").factorize()
    positions = locate(named, ids)
    if (positions < 0).any():
        raise SarscoreError(f"{path} has links to nodes that it does not list: {some(named[positions < 0])}.")
    key = next((key for key in _WEIGHT_KEYS if any(key in edge for edge in edges)), None)
    numbers = None if key is None else as_numbers([edge.get(key, 1) for edge in edges])
    rows, columns = np.split(positions[codes], 2)
    return LinkList(
        rows, columns, numbers, np.array([edge.get("undirected", two_way) is True for edge in edges])
    )


def _hashable(ids: list[Any]) -> list[Any]:
    return [tuple(id) if isinstance(id, list) else id for id in ids]


def read_json(data: bytes, path: Path, options: LinkOptions, columns: ColumnChoice) -> Links:
    """Return the links of a JSON file.

    It may hold node-link data, as networkx, d3, Cytoscape and graphology write it, {unit: neighbours}, a list
    of edges, or a matrix.
    """
    with reading(path, "a graph in JSON"):
        content = json.loads(data)
        if isinstance(content, list):
            if content and all(isinstance(row, list) and len(row) == len(content) > 3 for row in content):
                return apply_direction(from_matrix(np.array(content)), options)
            return from_edge_frame(pd.DataFrame(content), options, columns)
        if content.get("type") in ("FeatureCollection", "Feature", "Topology"):
            raise map_error(path)
        parts = content.get("elements", content if "nodes" in content else content.get("graph", content))
        if not {"nodes", "links", "edges"} & set(parts):
            links = from_neighbours(content)
            links.ids = None if links.ids is None else plain_ids(links.ids)
            return apply_direction(links, options)
        return _node_link({**content, **parts}, path, options, columns)


def _node_link(graph: Attributes, path: Path, options: LinkOptions, columns: ColumnChoice) -> Links:
    def flat(records: list[Any]) -> list[Attributes]:
        records = [record if isinstance(record, dict) else {"id": record} for record in records]
        return [{**record.get("attributes", {}), **record, **record.get("data", {})} for record in records]

    nodes = flat(list(graph.get("nodes", [])))
    if "adjacency" in graph:
        rows = zip(nodes, graph["adjacency"], strict=True)
        edges = [{**edge, "source": node["id"], "target": edge["id"]} for node, row in rows for edge in row]
    else:
        edges = flat(graph.get("links") or graph.get("edges") or [])
    two_way = graph.get("directed") is False or graph.get("options", {}).get("type") == "undirected"
    if columns is not None or not nodes:
        return from_edge_frame(
            pd.DataFrame(edges), LinkOptions(options.directed and not two_way, options.values), columns
        )
    edges = [{"source": edge.get("from"), "target": edge.get("to"), **edge} for edge in edges]
    key = next((key for key in ("id", "key", "name", "label") if all(key in node for node in nodes)), None)
    ids = (
        None if key is None else unique_ids(_hashable([node[key] for node in nodes]), f"The nodes of {path}")
    )
    # In d3's older form, a link gives the positions of its nodes.
    by_position = ids is not None and (
        all(isinstance(edge[end], int) for edge in edges for end in ("source", "target"))
        and (key in ("name", "label") or number_keys(ids).dtype != np.int64)
    )
    listed = _listed(
        edges, pd.Index(np.arange(len(nodes))) if ids is None or by_position else ids, two_way, path
    )
    links = listed.links(len(nodes), None if ids is None else plain_ids(ids), options)
    links.is_listed = "directed" not in graph
    return links
