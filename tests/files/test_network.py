import argparse

import networkx as nx
import pytest

from jaxsvi import InputError
from jaxsvi.cli import experiments
from jaxsvi.files import network, read_network

GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml>
<key id="c" for="edge" attr.name="capacity"/>
<graph edgedefault="undirected">
<node id="Zürich"/><node id="B"/><node id="C"/>
<edge source="Zürich" target="B"><data key="c">2.5</data></edge>
<edge source="B" target="C"><data key="c">4</data></edge>
</graph></graphml>
"""
LINKS = [("Zürich", "B", 2.5), ("B", "C", 4)]


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "n.txt").write_bytes(text.encode(saved_as))
        return read_network(tmp_path / "n.txt", **options)

    return read


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        "source,target,capacity\nZürich,B,2.5\nB,C,4\n",
        "Links\r\n\r\nCapacity (Gb/s);TO;From;note\r\n2,5;B;Zürich;x\r\n4;C;B;\r\n",
        "# my links\nZürich B 2.5\nB C 4\n",
        "source target capacity\nZürich B 2,5\nB C 4\n",
        GRAPHML,
        "\r\n" + GRAPHML.replace("capacity", " Capacity").replace("2.5", "\xa02,5 "),
    ],
)
def test_a_network_reads_alike_however_it_was_saved(read, text, saved_as):
    graph = read(text, saved_as)
    assert type(graph) is nx.Graph
    assert list(graph.edges(data="capacity")) == LINKS


def test_graphml_may_declare_its_code_page(read):
    text = GRAPHML.replace("UTF-8", "windows-1251").replace("Zürich", "Москва")
    assert list(read(text, "cp1251")) == ["Москва", "B", "C"]


def test_graphml_agrees_with_what_networkx_wrote(tmp_path):
    graph = nx.DiGraph()
    graph.add_nodes_from([("a", {"x": 1, "y": 2.5}), ("A", {"x": 3.0, "y": 4})])
    graph.add_edge("a", "A", speed=1, length=7)
    graph.add_edge("A", "a", speed=1.125, length=8.5)
    nx.write_graphml(graph, tmp_path / "g.graphml")
    found = read_network(tmp_path / "g.graphml", capacity_key="Speed")
    assert found.is_directed()
    assert dict(found.nodes(data="pos")) == {"a": (1, 2.5), "A": (3, 4)}
    assert found["A"]["a"] == {"capacity": 1.125, "length": 8.5}
    assert found["a"]["A"] == {"capacity": 1, "length": 7}


def test_a_link_listed_both_ways_needs_the_direction_stated(read):
    text = "1 2 5\n2 1 6\n"
    with pytest.raises(InputError, match=r":2: line 1 has this link the other way.*directed"):
        read(text)
    assert list(read(text, directed=True).edges(data="capacity")) == [("1", "2", 5), ("2", "1", 6)]
    with pytest.warns(UserWarning, match="both links are kept"):
        assert read(text, directed=False).number_of_edges("1", "2") == 2


def test_near_spellings_of_a_node_are_pointed_out(read):
    with pytest.warns(UserWarning, match=":2: 'HUB' is read as 'Hub'"):
        assert list(read("a,Hub,1\nHUB,b,1\n")) == ["a", "Hub", "b"]
    with pytest.warns(UserWarning, match=":2: 'Hub.' and 'Hub' are two nodes"):
        assert len(read("a,Hub,1\nHub.,b,1\n")) == 4


@pytest.mark.parametrize(
    "text, message",
    [
        ("source,target,capacty\na,b,1\n", ":1: unknown column 'capacty'; did you mean 'capacity'"),
        ("source,target,capacity\na,b,1\n\nb,c,-2\n", ":4: column 'capacity' must be .*negative"),
        ("source,target,capacity\na,,1\n", ":2: column 'target' is missing"),
        ("a,b,x\nb,c,1\nc,d,2\n", ":1: no column is named 'source'"),
        ("a,b\nb,c,1\nc,d,2\n", ":2: expected 2 cells, found 3"),
        ("a,b,1,2\n", "there is no header"),
        (GRAPHML[:-30], ":7: .*cut short"),
        (GRAPHML.replace("2.5", "-1"), ":6: the capacity must be .*negative"),
        (GRAPHML.replace('<data key="c">4</data>', ""), ":7: the capacity is missing"),
        (GRAPHML.replace('source="Zürich"', 'source="Zurich"'), ":6: .*did you mean 'Zürich'"),
        (GRAPHML.replace('id="C"', 'id="B"'), ":5: the node 'B' appears twice"),
        (GRAPHML.replace("capacity", "capacty"), ":6: .*did you mean 'capacty'.*capacity_key"),
        (GRAPHML.replace('target="C"', 'target="C" directed="true"'), ":7: .*cannot be mixed"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), ":8: cannot read 'hyperedge'"),
        (GRAPHML.replace("</graph>", "</graph><graph/>"), ":8: a second graph"),
        (GRAPHML.replace("<graphml>", '<!DOCTYPE g [<!ENTITY a "b">]><graphml>'), ":2: a DOCTYPE"),
        (GRAPHML.replace("2.5", "&a;"), ":6: not valid XML: undefined entity"),
        (GRAPHML.replace("2.5", "<a>" * 200), ":6: elements nest"),
    ],
)
def test_a_fault_is_reported_with_its_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("text", [GRAPHML, "a b 1\nb c 1\n"])
def test_a_network_past_the_limit_is_refused(read, monkeypatch, text):
    monkeypatch.setattr(network, "MAX_LINKS", 1)
    with pytest.raises(InputError, match="the limit of 1"):
        read(text)


def test_whole_numbers_name_one_node_however_they_are_written(read):
    assert list(read("u,v,capacity\n7.0,8,1\n8.0,9,1\n")) == ["7", "8", "9"]
    assert list(read("u,v,capacity\n1.0,1.1,1\n1.1,1,1\n", directed=True)) == ["1.0", "1.1", "1"]


def test_a_column_may_say_that_links_run_one_way(read):
    text = "Source,Target,Type,capacity_mbps,Length km\na,b,{},1,4\nb,c,{},2,5\n"
    assert read(text.format("Directed", "directed")).is_directed()
    assert not read(text.format("fibre", "copper")).is_directed()
    assert read(text.format("Undirected", "Undirected"))["b"]["c"] == {"capacity": 2, "length": 5}
    with pytest.raises(InputError, match=r":3: .*cannot be mixed"):
        read(text.format("Directed", "Undirected"))


def test_a_column_of_numbers_that_is_not_read_is_pointed_out(read):
    with pytest.warns(UserWarning, match="column 'delay' is not used"):
        read("source,target,capacity,delay\na,b,1,2\n")


ZOO = GRAPHML.replace("capacity", "LinkSpeedRaw").replace('<data key="c">4</data>', "")
ZOO = ZOO.replace("<graph ", '<key id="n" for="node" attr.name="label"/><graph ')
ZOO = ZOO.replace('"B"/>', '"B"><data key="n">Hub</data></node>', 1)
ZOO = ZOO.replace('"C"/>', '"C"><data key="n">Hub</data></node>', 1)


def test_the_topology_zoo_lacks_capacities_and_repeats_labels(read):
    with pytest.warns(UserWarning, match="several nodes are named 'Hub'"):
        graph = read(ZOO, capacity_key="LinkSpeedRaw", default_capacity=9, name_key="label")
    links = [("(Zürich)", "Hub (B)", 2.5), ("Hub (B)", "Hub (C)", 9)]
    assert list(graph.edges(data="capacity")) == links
    with pytest.warns(UserWarning, match="all get the default capacity"):
        assert read(ZOO, default_capacity=9)["Zürich"]["B"] == {"capacity": 9}
    with pytest.raises(InputError, match="did you mean 'linkspeedraw'"):
        read(ZOO, capacity_key="LinkSpedRaw", default_capacity=9)
    assert read("u,v,capacity\na,b,\nb,c,2\n", default_capacity=9)["a"]["b"] == {"capacity": 9}


def test_the_command_names_the_capacity_key(tmp_path):
    (tmp_path / "n.graphml").write_text(ZOO, "utf-8")
    parser = argparse.ArgumentParser()
    experiments.add_arguments(parser)
    reading = ["--capacity-key", "LinkSpeedRaw", "--default-capacity", "9"]
    args = parser.parse_args(["bandwidth", "--network", str(tmp_path / "n.graphml"), *reading])
    settings = experiments.problem_settings(args)
    problem = experiments.build("bandwidth", None, settings, experiments.read_network(settings))
    assert problem.capacity.tolist() == [2.5, 9]


def test_keys_that_differ_by_case_alone_are_not_merged(read):
    text = GRAPHML.replace("<graph ", '<key id="d" for="edge" attr.name="Capacity"/><graph ')
    text = text.replace("</data>", '</data><data key="d">7</data>')
    with pytest.raises(InputError, match=":6: this edge has both 'capacity' and 'Capacity'"):
        read(text)
    assert read(text, capacity_key="Capacity")["B"]["C"] == {"capacity": 7}


def test_a_nested_graph_has_its_own_direction(read):
    inner = '<graph edgedefault="directed"><edge source="B" target="C"><data key="c">1</data>'
    with pytest.raises(InputError, match="cannot be mixed"):
        read(GRAPHML.replace('<node id="C"/>', f'<node id="C">{inner}</edge></graph></node>'))
