"""One module for each ``kind`` of result, named after it. A document without a kind is an analysis.

A module defines
- ``TITLE``;
- ``overview(document)``, the lines and tables that the terminal and a notebook show;
- ``sections(document, arrays)``, a list of ``blocks.Section`` in which None is skipped;
- optionally ``preview(document, arrays)``, sections whose first figure a notebook shows too.

The page puts the warnings first by itself. Modules of ``report.sections`` can be reused, such as ``provenance``.
"""
