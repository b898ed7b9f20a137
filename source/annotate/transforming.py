"""Changes a module's syntax tree with libcst, which keeps its comments and layout."""

import libcst as cst
from libcst.metadata import MetadataWrapper, PositionProvider

from atomicinfer.errors import Error


class Transformer(cst.CSTTransformer):
    """A plan is made from `ast`, so a statement's first line is what ties it to this tree."""

    METADATA_DEPENDENCIES = (PositionProvider,)

    def line(self, original: cst.CSTNode) -> int:
        return self.get_metadata(PositionProvider, original).start.line

    def apply(self, text: str, path: str) -> cst.Module:
        try:
            return MetadataWrapper(cst.parse_module(text)).visit(self)
        except (cst.ParserSyntaxError, RecursionError) as error:
            cause = str(error).partition("\n")[0]
            raise Error(f"cannot rewrite {path} ({cause}); annotate it by hand") from None
