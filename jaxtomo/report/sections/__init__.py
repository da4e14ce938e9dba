"""The sections of the analysis page, one a module, found automatically.

A module defines ``ORDER``, its place on the page, and ``section(document, arrays)``, which returns a
``blocks.Section``, or None when the document lacks its keys. It may also define ``lines(document)``, which returns
lines and tables for the terminal and a notebook. Any array may be absent, and any number may be None.
"""
