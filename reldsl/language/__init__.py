"""Text to syntax tree and back. The only importer of lark."""
