"""Inputs that users hand over, and what is read from each. It runs on every release.

A release's record holds those that it accepted. Add to the lists freely, but change no entry.
"""

import gzip
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io, signal, sparse

import consensus_gym as cg

GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="w" for="edge" attr.name="weight" attr.type="double"><default>2</default></key>
<graph edgedefault="directed"><node id="a"/><node id="b"/><node id="c"/>
<edge source="a" target="b"/><edge source="b" target="c"><data key="w">0.5</data></edge>
</graph></graphml>"""
GML = """graph [ node [ id 1 label "x" ] node [ id 2 label "y" ] node [ id 3 label "z" ]
edge [ source 1 target 2 weight 3 ] edge [ source 2 target 3 weight 1 ] ]"""
GRAPH_FILES = {
    "plain edges": "0 1\n1 2\n2 3\n3 0\n",
    "ids from 1": "1,2\n2,3\n3,4\n",
    "weights": "1 2 0.5\n2 3 2\n3 4 1e-1\n4 1 1\n",
    "a header": "source,target,weight\nb,a,2\nb,c,3\n",
    "names, then numbers": "a,b\n1,2\n2,3\n",
    "names below a header": "from,to\na,b\n1,2\n2,3\n",
    "names like units": "from,to\nm,s\ns,kg\nkg,m\n",
    "names like units, then numbers": "from,to\nm,s\n1,2\n2,3\n",
    "a weighted name among numbers": "from,to,weight\na,b,1\n1,2,2\n2,3,1\n",
    "a node called total": "from,to\nnorth,south\nsouth,total\n",
    "other columns": "id,From,To,length\n1,A,B,10\n2,B,C,20\n",
    "decimal commas": "From;To;Weight\nOslo;Bergen;0,5\nBergen;Molde;2\n",
    "tabs and comments": "# a network\n1\t2\n% more\n2\t3\n\n3\t4\n",
    "bars": "a|b\nb|c\nc|d\n",
    "quoted names": 'from,to\n"New York, NY",Boston\nBoston,"St. Louis"\n',
    "leading zeros": "007,008\n008,9\n9,10\n",
    "natural order": "bus10 bus2\nbus2 bus1\nbus1 bus3\n",
    "duplicates and loops": "1 2\n2 1\n2 2\n2 3\n",
    "a title": "My network\nfrom,to\n1,2\n2,3\n",
    "snap": "# Directed graph\n# Nodes: 3 Edges: 3\n0\t1\n1\t2\n2\t0\n",
    "konect": "% sym positive\n% 3 3 3\n1 2 2\n2 3 1\n1 3 4\n",
    "gephi": "Source,Target,Type,Weight\n1,2,Directed,1\n2,3,Directed,2\n",
    "a matrix": "0 1 0 0\n1 0 2 0\n0 2 0 1\n0 0 1 0\n",
    "a directed matrix": "0,1,0,0\n0,0,1,0\n0,0,0,1\n1,0,0,0\n",
    "a labelled matrix": ",c,a,b\nc,0,1,0\na,1,0,0.25\nb,0,0.25,0\n",
    "a matrix with blanks": ",a,b,c\na,,1,\nb,1,,1\nc,,1,\n",
    "a matrix of truths": "FALSE,TRUE,TRUE\nTRUE,FALSE,FALSE\nTRUE,FALSE,FALSE\n",
    "a matrix in brackets": "A = [0 1 0 0; 1 0 1 0; 0 1 0 1; 0 0 1 0];\n",
    "a laplacian": "1 -1 0\n-1 3 -2\n0 -2 2\n",
    "graphml": GRAPHML,
    "gml": GML,
    "pajek": '*Vertices 3\n1 "p"\n2 "q"\n3 "r"\n*Edges\n1 2 1.5\n2 3 1\n',
    "matrix market": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 2 1\n",
    "utf-16": "from,to\r\nÅs,Bø\r\nBø,Mo\r\n".encode("utf-16"),
    "windows-1252": "from,to\nKöln,Bonn\nBonn,Trier\n".encode("cp1252"),
    "gzipped": gzip.compress(b"1 2\n2 3\n3 4\n"),
}

A, B = np.array([[0.0, 1.0], [-2.0, -0.5]]), np.array([[0.0], [0.4]])
THREE_A = [A * (1 + k / 10) for k in range(3)]
THREE_B = [B * (1 + k / 5) for k in range(3)]
ATTITUDE = np.kron([[0.0, 1.0], [0.0, 0.0]], np.eye(3))
INERTIA = np.array([[4.0, 0.2, 0.1], [0.2, 5.0, 0.3], [0.1, 0.3, 6.0]])
TORQUES = np.vstack([np.zeros((3, 3)), np.linalg.inv(INERTIA)])
WHEELS = TORQUES @ np.column_stack([np.eye(3), np.full(3, 3**-0.5)])


def satellites(count):
    damping = np.diag([0.0, 0.0, 0.0, 1.0, 1.0, 1.0])
    return np.array([ATTITUDE - k / 10 * damping for k in range(count)])


def cells(items):
    array = np.empty(len(items), dtype=object)
    for k, item in enumerate(items):
        array[k] = item
    return array


def structs(**fields):
    array = np.empty(3, dtype=[(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


PLANT_FILES = {
    "A and B": {"A": A, "B": B},
    "sparse": {"A": sparse.csc_matrix(A), "B": B},
    "whole numbers": {"A": np.array([[0, 1], [0, 0]]), "B": np.array([[0], [1]])},
    "with C and D": {"A": A, "B": B, "C": [[1.0, 0.0]], "D": 0.0},
    "a sample time of 0": {"A": A, "B": B, "Ts": 0.0},
    "an unrelated E": {"A": A, "B": B, "E": 210e9},
    "a struct": {"sys": {"A": A, "B": B}},
    "a struct beside runs": {"sys": {"A": A, "B": B}, "runs": structs(A=THREE_A)},
    "a struct beside whole runs": {"sys": {"A": A, "B": B}, "runs": structs(A=THREE_A, B=THREE_B)},
    "variables beside a struct": {"A": A, "B": B, "old": {"A": 2 * A, "B": B}},
    "variables beside runs": {"A": A, "B": B, "runs": structs(A=THREE_A, B=THREE_B)},
    "cells": {"A": cells(THREE_A), "B": cells(THREE_B)},
    "structs": {"car": structs(A=THREE_A, B=THREE_B)},
    "stacks": {"A": np.dstack(THREE_A), "B": np.dstack(THREE_B)},
    "a stack and one B": {"A": np.dstack(THREE_A), "B": B},
    "three satellites": {"A": np.dstack(satellites(3)), "B": TORQUES},
    "three satellites, agents first": {"A": satellites(3), "B": TORQUES},
    "four satellites with wheels": {"A": np.dstack(satellites(4)), "B": WHEELS},
}

RING = np.roll(np.eye(4), 1, axis=1) + np.roll(np.eye(4), -1, axis=1)
THREE = cg.Graph.generate("path", 3)
# Each replaces these keys of a scenario with four agents.
SCENARIOS = {
    "a flat B": {"plant": (A, [0.0, 0.4])},
    "scalars": {"plant": (0.5, 2.0)},
    "a state-space model": {"plant": signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)))},
    "a model with outputs": {"plant": signal.StateSpace(A, B, [[1.0, 0.0]], [[0.0]])},
    "a plant that looks sampled": {"plant": ([[1, 0.01], [0, 1]], [5e-5, 0.01]), "dt": 0.01},
    "a list of plants": {"plant": list(zip(THREE_A, THREE_B, strict=True)), "graph": THREE},
    "stacks": {"plant": (np.array(THREE_A), np.array(THREE_B)), "graph": THREE},
    "three satellites": {"plant": (satellites(3), TORQUES), "graph": THREE},
    "four satellites with wheels": {"plant": (satellites(4), WHEELS)},
    "a list of edges": {"graph": [(0, 1), (1, 2), (2, 3), (3, 4)]},
    "a dense matrix": {"graph": RING},
    "a sparse matrix": {"graph": sparse.csr_matrix(RING)},
    "a laplacian": {"graph": 2 * np.eye(4) - RING},
    "a grid": {"graph": cg.Graph.generate("grid", 5, columns=2)},
    "a random graph": {"graph": cg.Graph.generate("random", 7, seed=3)},
    "a leader": {"leader": {"pinned": [0, 2], "input": {"kind": "sine", "amplitude": 0.5}}},
    "weighted pins": {"leader": {"pinned": {0: 2.0, 3: 0.5}}},
    "offsets": {"offsets": [[k, 0.0] for k in range(4)]},
    "faulty links": {"links": {"loss": 0.2, "delay": 0.1, "noise": 0.01}},
    "a drawn force": {"uncertainty": {"kind": "constant", "amplitude": {"low": -1, "high": 2}}},
    "limits": {"action_limit": [4.0], "input_limit": 3, "input_gain": {"low": 0.5, "high": 1.5}},
    "a stated K": {"protocol": {"K": [[-1.0, -2.0]], "kappa": 0.1}},
    "a sampled gain": {"sampled": {"gain": [-1.0, -2.0], "cancel": 0.5}},
}


def read_graph(content):
    Path("graph.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return graph_facts(cg.Graph.read("graph.txt"))


def graph_facts(graph):
    adjacency = graph.adjacency.toarray().tolist()
    return {"labels": list(graph.labels), "directed": graph.directed, "adjacency": adjacency}


def read_plant(variables):
    io.savemat("plant.mat", variables)
    return plant_facts(cg.Plant.read("plant.mat"))


def plant_facts(plant):
    names = [name for name in ("A", "B", "own_A", "own_B") if hasattr(plant, name)]
    return {name: getattr(plant, name).tolist() for name in names}


def read_scenario(changes):
    keys = {"plant": (A, B), "graph": cg.Graph.generate("ring", 4)} | changes
    return scenario_facts(cg.Scenario(**keys))


def read_scenario_with_file(variables):
    """The file of a scenario gives one plant, or three agents' plants, in a file of their own."""
    io.savemat("plant.mat", variables)
    text = '[plant]\nfile = "plant.mat"\n[graph]\nkind = "path"\nagents = 3\n'
    Path("scenario.toml").write_text(text)
    return plant_facts(cg.load_scenario("scenario.toml").plant)


def scenario_facts(scenario):
    cg.save_scenario(scenario, "facts.toml")
    facts = tomllib.loads(Path("facts.toml").read_text("utf-8"))
    del facts["format"]
    return facts | {"plant": plant_facts(scenario.plant), "graph": graph_facts(scenario.graphs[0])}


# Each writes to the current folder.
READERS = {
    **{f"graph: {name}": partial(read_graph, given) for name, given in GRAPH_FILES.items()},
    **{f"plant: {name}": partial(read_plant, given) for name, given in PLANT_FILES.items()},
    **{f"file: {name}": partial(read_scenario_with_file, it) for name, it in PLANT_FILES.items()},
    **{f"scenario: {name}": partial(read_scenario, given) for name, given in SCENARIOS.items()},
}
