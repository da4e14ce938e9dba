"""One module for each ``kind`` of result, named after it. A document without a kind is an analysis.

A module defines
- ``TITLE``;
- ``summary(document)``, the lines for the terminal;
- ``sections(document, arrays)``, a list of ``blocks.Section`` in which None is skipped;
- optionally ``overview(document)``, the blocks that a notebook shows in place of the summary.

The page puts the warnings first by itself. Modules of ``report.sections`` can be reused, such as ``provenance``.
"""
