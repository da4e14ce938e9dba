"""The result of ``analyze``: every module of ``report.sections``, in its order."""

import pkgutil
from importlib import import_module
from types import ModuleType

from jaxtomo.report import sections as package
from jaxtomo.report.blocks import Arrays, Block, Document, Section
from jaxtomo.report.sections import results

TITLE = "Tomography report"


def _modules() -> list[ModuleType]:
    found = [import_module(f"{package.__name__}.{module.name}") for module in pkgutil.iter_modules(package.__path__)]
    return sorted(found, key=lambda module: module.ORDER)


def _lines(document: Document, modules: list[ModuleType]) -> list[str]:
    return [line for module in modules if hasattr(module, "lines") for line in module.lines(document) or ()]


def summary(document: Document) -> list[str]:
    return _lines(document, _modules())


def overview(document: Document) -> list[Block]:
    return [*results.overview(document), *_lines(document, [module for module in _modules() if module is not results])]


def sections(document: Document, arrays: Arrays) -> list[Section | None]:
    return [module.section(document, arrays) for module in _modules()]
