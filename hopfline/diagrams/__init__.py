"""`Diagram`, `Scan` and `Branches`: computing, querying and exporting them."""
