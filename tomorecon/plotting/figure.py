"""A Matplotlib figure that shows itself in a notebook, and leaves pyplot's own figures alone."""

import io

from matplotlib.figure import Figure


class Shown(Figure):
    """A figure that pyplot does not hold, so it is drawn once, and freed when it is dropped."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

    def show(self, warn: bool = True) -> None:
        """Show it as ``pyplot.show`` would."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()
