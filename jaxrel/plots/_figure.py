"""A figure that shows itself in a notebook. matplotlib's own does so only once pyplot is in use."""

import io
from typing import Any

import matplotlib.figure


class NotebookFigure(matplotlib.figure.Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Embed TrueType fonts, as publishers refuse matplotlib's usual Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()
