"""A figure that shows itself in a notebook. matplotlib's own does so only once pyplot is in use."""

import io

import matplotlib.figure


class NotebookFigure(matplotlib.figure.Figure):
    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()
