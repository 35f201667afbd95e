"""Words that keep out of each other's way, and out of the data's."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation, Text

# In points from the mark, the nearest first.
_PLACES = [(x, y) for far in range(4) for y in (6 + 13 * far, -15 - 13 * far) for x in (5, -5)]
_IN_A_ROW = 6
STAR = "best"


class Label(Annotation):
    """Its place is chosen when it is drawn, for only then are the axes' limits and size known."""

    def __init__(self, text: str, mark: tuple[float, float]) -> None:
        halo = [withStroke(linewidth=3, foreground="white")]
        line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
        super().__init__(text, mark, _PLACES[0], textcoords="offset points", arrowprops=line)
        self.set(path_effects=halo, zorder=5, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        labels = [text for text in ax.texts if isinstance(text, Label)]
        taken = [label._box(renderer) for label in labels[: labels.index(self)]]
        marks = ax.transData.transform([label.xy for label in labels])
        for place in [*_PLACES, _PLACES[0]]:
            self.xyann = place
            self.set_horizontalalignment("left" if place[0] > 0 else "right")
            box = self._box(renderer)
            is_inside = all(ax.bbox.contains(*corner) for corner in box.get_points())
            if is_inside and not box.count_overlaps(taken) and not box.count_contains(marks):
                break
        assert self.arrow_patch is not None
        self.arrow_patch.set_visible(place not in _PLACES[:4])
        super().draw(renderer)

    def _box(self, renderer: Any) -> Any:
        self.update_positions(renderer)
        return Text.get_window_extent(self, renderer).padded(1)


def legend_above(ax: Axes) -> None:
    """Outside the axes, where it covers nothing. A star gets words alone, or it would be two."""
    handles, labels = ax.get_legend_handles_labels()
    handles = [Patch(visible=False) if own.get_gid() == STAR else own for own in handles]
    columns = max(1, min(_IN_A_ROW, 64 // (max(map(len, labels)) + 6)))
    look: Any = {"frameon": False, "borderaxespad": 0, "columnspacing": 1.2, "fontsize": "small"}
    look |= {"handlelength": 0} if all(isinstance(own, Patch) for own in handles) else {}
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **look)
    # Matplotlib keeps a title, now or later, clear of an axis's label, but not of a legend.
    room = ax.secondary_xaxis("top")
    room.set_xticks([], minor=True)
    room.set_xticks([])
    room.spines["top"].set_visible(False)
    room.set_xlabel("\n".join(" " * -(-len(labels) // columns)))
