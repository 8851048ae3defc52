"""NeXML and PhyloXML. Entities are never expanded or fetched."""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from jaxbd.errors import InputError
from jaxbd.formats.raw import Parser, RawTree, check_nodes_in_file
from jaxbd.formats.text import excerpt

_NAME_PATHS = ("name", "taxonomy/scientific_name", "taxonomy/code", "sequence/name")


def scan_xml(text: str) -> tuple[str, list[Parser]]:
    check_nodes_in_file(text.count("<clade") + text.count("<node "))
    root = _load(text)
    parsers: list[Parser]
    if root.tag == "nexml":
        taxa = {otu.get("id"): otu.get("label") or otu.get("id") for otu in root.iter("otu")}
        name, parsers = "NeXML", [partial(_nexml, tree, taxa) for tree in root.iter("tree")]
    else:
        name, parsers = "PhyloXML", [partial(_phyloxml, tree) for tree in root.iter("phylogeny")]
    if not parsers:
        raise InputError(
            f"This XML (<{root.tag[:30]}>) has no NeXML or PhyloXML tree. If it sets up a BEAST "
            "run, give the trees that the run wrote."
        )
    return name, parsers


def _load(text: str) -> Element:
    """The document, with tags stripped of their namespace prefix."""

    def refuse(*_: Any) -> NoReturn:
        raise InputError("The XML declares or needs entities, which are unsafe. Remove them.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(tag.rpartition(":")[2], attributes)

    builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")
    parser.buffer_text = True
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise InputError(f"This is not valid XML ({error}). Export it again.") from error
    return builder.close()


def _phyloxml(phylogeny: Element) -> RawTree:
    def describe(clade: Element) -> tuple[str, str | None]:
        name = next(filter(None, map(clade.findtext, _NAME_PATHS)), "")
        return name.strip(), clade.get("branch_length") or clade.findtext("branch_length")

    if (root := phylogeny.find("clade")) is None:
        raise InputError("The phylogeny has no clade. Choose another with index (--index).")
    raw, _ = RawTree.from_nested(root, lambda clade: clade.findall("clade"), describe)
    return raw


def _nexml(tree: Element, taxa: dict[str | None, str | None]) -> RawTree:
    labels = {
        node.get("id"): taxa.get(node.get("otu")) or node.get("label")
        for node in tree.findall("node")
    }
    children: dict[str | None, list[str | None]] = {node: [] for node in labels}
    lengths: dict[str | None, str | None] = {}
    for edge in tree.findall("edge"):
        source, target = edge.get("source"), edge.get("target")
        if source not in labels or target not in labels or target in lengths:
            raise InputError(
                f"Edge {excerpt(edge.get('id', ''))} names an unknown node or a second parent. "
                "Give a tree, not a network."
            )
        children[source].append(target)
        lengths[target] = edge.get("length")
    roots = labels.keys() - lengths.keys()
    if len(roots) == 1:
        for edge in tree.findall("rootedge"):
            lengths[next(iter(roots))] = edge.get("length")
        raw, nodes = RawTree.from_nested(
            roots.pop(), children.__getitem__, lambda node: (labels[node], lengths.get(node))
        )
        if len(nodes) == len(labels):
            return raw
    raise InputError("The edges do not join the nodes into one rooted tree. Export it again.")
