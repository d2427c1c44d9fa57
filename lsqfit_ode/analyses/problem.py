"""One data set with its options, taken in and searched once for all the analyses of it."""

from functools import cached_property
from typing import Any

from ..intake.matrix import load_with_layout
from ..options import Options
from ..solving.pipeline import Inquiry


class Problem:
    def __init__(self, data: Any, options: Options) -> None:
        self.source, self.layout = load_with_layout(data, options)
        self.options = self.source.completed(options)

    @cached_property
    def inquiry(self) -> Inquiry:
        return Inquiry(self.source.measurements, self.layout, self.options)
