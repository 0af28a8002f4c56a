from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

from impulse_rl.figures.canvas import thin_ticks, time_axis
from impulse_rl.figures.curves import legend


def test_long_tick_labels_do_not_touch():
    axes = Figure((3, 2)).add_subplot(xlim=(1234567.01, 1234567.09))
    axes.ticklabel_format(useOffset=False, style="plain")
    thin_ticks(axes)
    shown = [label for label in axes.get_xticklabels() if 1234567.01 <= label.get_position()[0] <= 1234567.09]
    boxes = [label.get_window_extent() for label in shown]
    assert len(boxes) > 1 and not any(left.overlaps(right) for left, right in pairwise(boxes))


@pytest.mark.filterwarnings("error")
def test_every_span_of_dates_has_ticks():
    axes = Figure().add_subplot()
    time_axis(axes, {"date": np.array(["2000-01-01"])})
    for hours in np.geomspace(1, 1e6, 200).astype(int):
        axes.set_xlim(np.datetime64("2000-01-01T00") + np.array([0, hours]))
        assert len(axes.get_xticks()) > 1


def test_a_legend_lies_below_its_data_and_within_the_figure():
    drawing = Figure((5.6, 3.8), layout="constrained")
    axes = drawing.add_subplot()
    for label in ("paths that never fork", "forked paths", "their stated 90% bound", r"$1/\sqrt{n}$"):
        axes.plot([0, 1], label=label)
    legend(drawing, axes)
    drawing.draw_without_rendering()
    box = drawing.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.y1 < axes.get_window_extent().y0
