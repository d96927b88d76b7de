"""A user's graph, checked: acyclic, with a target that its source can reach."""

import graphlib
import warnings
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from rs_gym import checks

MAX_LINKS = 100_000
Link = tuple[Hashable, Hashable]


def layered(layers: int, width: int) -> list[Link]:
    """Return `width`² links in each layer, from node 0 on. The outer layers' are parallel."""
    nodes = [[1 + width * k + i for i in range(width)] for k in range(layers - 1)]
    nodes = [[0] * width, *nodes, [1 + width * (layers - 1)] * width]
    return [(u, v) for k in range(layers) for u in nodes[k] for v in nodes[k + 1]]


def _node(label: Any) -> Hashable:
    """Return a node's label with tuples for lists, as JSON has none."""
    label = label.tolist() if isinstance(label, np.generic | np.ndarray) else label
    return tuple(map(_node, label)) if isinstance(label, list | tuple) else label


def links_of(edges: Any, has_prior: bool) -> list[Link]:
    """Return checked links, from pairs or from a networkx graph in the order of its `edges`."""
    if hasattr(edges, "is_directed"):
        if not edges.is_directed():
            raise ValueError("the graph must be directed: a link that goes both ways is a cycle")
        if not has_prior and any("weight" in data for *_, data in edges.edges(data=True)):
            warnings.warn("the graph's weights are not read: give them as prior_mean", stacklevel=2)
        edges = edges.edges()
    if isinstance(edges, str) or not isinstance(edges, Collection):
        raise ValueError(f"edges must be a list of (from, to), or a graph, not {edges!r:.60}")
    checks.whole_number("the number of edges", len(edges), 2, MAX_LINKS)
    links: list[Any] = [_node(link) for link in edges]
    for link in links:
        is_pair = isinstance(link, tuple) and len(link) == 2
        if not (is_pair and all(isinstance(node, Hashable) for node in link)):
            raise ValueError(
                f"an edge must be (from, to), not {link!r:.60}; costs go in prior_mean"
            )
    return links


class Graph:
    """`nodes` are in a topological order, which `tails`, `heads`, `source` and `target` index."""

    def __init__(self, links: list[Link], source: Any, target: Any) -> None:
        sorter = graphlib.TopologicalSorter[Hashable]()
        for tail, head in links:
            sorter.add(head, tail)
        try:
            self.nodes = list(sorter.static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1]))
            raise ValueError(f"the graph has a cycle: {cycle:.300}") from None
        place = {node: k for k, node in enumerate(self.nodes)}
        self.tails, self.heads = np.array([[place[node] for node in link] for link in links]).T
        self.source = self._end("source", source, self.heads)
        self.target = self._end("target", target, self.tails)
        reached = {self.source}
        for k in np.argsort(self.tails).tolist():
            if self.tails[k] in reached:
                reached.add(self.heads[k])
        if self.target == self.source or self.target not in reached:
            raise ValueError(
                f"the target {self.nodes[self.target]!r} cannot be reached by links from the "
                f"source {self.nodes[self.source]!r}"
            )

    def _end(self, name: str, given: Any, inner: checks.Array) -> int:
        """Return the node that was given, or else the only one that is not among `inner`."""
        if given is not None:
            if _node(given) not in self.nodes:
                raise checks.unknown(name, given, map(str, self.nodes))
            return self.nodes.index(_node(given))
        ends = np.setdiff1d(np.arange(len(self.nodes)), inner)
        if len(ends) > 1:
            raise ValueError(
                f"give {name}: it could be {self.nodes[ends[0]]!r} or {self.nodes[ends[1]]!r}"
            )
        return int(ends[0])
