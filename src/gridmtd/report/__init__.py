"""Figures and HTML pages, and the sentences that they share with the command."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from gridmtd.report import figures as figures

__getattr__, _, _ = lazy_loader.attach(__name__, submodules=["figures"])  # as `gridmtd.figures`
