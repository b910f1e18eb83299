"""XML without its namespaces, which differ between the tools and versions of one format."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from jaxspread.io.graphs.listing import invalid, markup
from jaxspread.io.messages import FileError, note
from jaxspread.io.source import Source
from jaxspread.io.table import Format


def parse(source: Source, form: Format) -> Element:
    """The root of a document. A tag such as ``viz:position`` comes out as ``position``."""
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", source.data, re.IGNORECASE)
    text = markup(source, declared[1].decode() if declared else form.encoding)
    if "<!ENTITY" in text:
        raise FileError(f"{source.name} defines XML entities, which are not read. Export it again.")
    text = re.sub(r"\A(\s*)<\?xml.*?\?>", r"\1", text, flags=re.DOTALL)
    # ElementTree's own parser refuses a prefix that is not declared, as viz: often is not.
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        if expat.ErrorString(error.code) == expat.errors.XML_ERROR_NO_MEMORY:
            raise MemoryError from None
        raise invalid(source.name, "XML", expat.ErrorString(error.code), error.lineno) from None
    root = builder.close()
    for element in root.iter():
        if ":" in element.tag:
            element.tag = element.tag.rpartition(":")[2]
    return root


def first_graph(file: str, root: Element) -> Element:
    graphs = root.findall("graph")
    if not graphs:
        raise FileError(f"{file} has no <graph> element. Export it again.")
    if len(graphs) > 1:
        note(f"{file} holds {len(graphs)} graphs, and only the first was read.")
    return graphs[0]
