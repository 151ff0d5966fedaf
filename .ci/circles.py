"""Fail if files of a package import each other in a circle, even inside functions or under TYPE_CHECKING."""

import sys

import grimp
import networkx as nx


def circles(package: str) -> list[str]:
    """One circle from each group of files that all depend on each other."""
    imports = grimp.build_graph(package, exclude_type_checking_imports=False, cache_dir=None)
    graph = nx.DiGraph({name: imports.find_modules_directly_imported_by(name) - {name} for name in imports.modules})
    found = []
    for group in nx.strongly_connected_components(graph):
        if len(group) > 1:
            steps = nx.find_cycle(graph.subgraph(group), min(group))
            found.append(" -> ".join([steps[0][0], *(imported for _, imported in steps)]))
    return sorted(found)


if __name__ == "__main__":
    if listed := circles(sys.argv[1]):
        sys.exit("\n".join(["These files import each other in a circle:", *listed]))
    print("No files import each other in a circle.")
