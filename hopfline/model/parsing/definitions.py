"""Definitions with arguments. A call is inlined: the arguments' trees are substituted into the definition's tree."""

import graphlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from hopfline.model.parsing.syntax import SyntaxNode


class Definition(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    body: SyntaxNode

    @property
    def usage(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    def inline_call(self, call: SyntaxNode, time_dependent: Set[str]) -> SyntaxNode:
        """Return the tree that replaces `call`. `time_dependent` holds the names whose values may vary in time."""
        if (count := len(self.arguments)) != len(call.children):
            raise call.make_error(f"{self.usage} takes {count} argument{'s' * (count != 1)}, not {len(call.children)}.")
        for child in call.children:
            if child.kind == "keyword":
                raise child.make_error(f"a definition takes no named arguments. Give those of {self.usage} in order.")
        undelayed = sorted((self.body.collect_names() - set(self.arguments)) & time_dependent)
        if undelayed and any(child.kind != "name" and _is_time(child) for child in call.children):
            raise call.make_error(
                f"this is ambiguous: {self.usage} holds '{undelayed[0]}' without a time. To delay all of it, define "
                f"{self.name} without an argument for the time. To delay a part, pass the delay and not the time."
            )
        return _substitute_arguments(self.body, dict(zip(self.arguments, call.children, strict=True)))

    def iterate_unused_nodes(self, call: SyntaxNode) -> Iterator[SyntaxNode]:
        """Yield all nodes of the arguments of `call` that the definition does not use."""
        needed = self.body.collect_names() | self.body.collect_names("call")
        pending = [child for name, child in zip(self.arguments, call.children, strict=True) if name not in needed]
        while pending:
            part = pending.pop()
            pending += part.children
            yield part


def _is_time(node: SyntaxNode) -> bool:
    """Whether `node` is a time, such as t - tau, rather than a value at a time."""
    if node.kind in ("call", "delayed"):
        return False
    return (node.kind == "name" and node.text == "t") or any(map(_is_time, node.children))


def _substitute_arguments(node: SyntaxNode, arguments: Mapping[str, SyntaxNode]) -> SyntaxNode:
    if node.kind == "name":
        return arguments.get(node.text, node)
    children = tuple(_substitute_arguments(child, arguments) for child in node.children)
    if node.kind == "call" and node.text in arguments:
        return replace(node, kind="delayed", children=(arguments[node.text], *children))
    return replace(node, children=children)


def check_no_recursion(functions: Mapping[str, Definition]) -> None:
    calls = {
        name: sorted((function.body.collect_names("call") & functions.keys()) - set(function.arguments))
        for name, function in functions.items()
    }
    try:
        graphlib.TopologicalSorter(calls).prepare()
    except graphlib.CycleError as error:
        name, *between, _ = reversed(error.args[1])
        through = f" through '{between[0]}'" if between else ""
        raise functions[name].body.make_error(
            f"the definition of '{name}' refers to itself{through}. Write out each step under a name of its own."
        ) from None
