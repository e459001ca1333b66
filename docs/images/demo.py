"""Draw demo.png, the picture in the README."""

from pathlib import Path
from textwrap import fill

from matplotlib.figure import Figure

import qcdstream as qs

result = qs.discover(qs.simulate("sensors", n_per_cluster=20))
figure = Figure((9.8, 3.5), layout="constrained")
plane, places, words = figure.subplots(1, 3, width_ratios=[1, 1, 1.15])

qs.plot.scaling(result, ax=plane).set(title="Sensors by behaviour", xlabel="", ylabel="")
qs.plot.locations(result, ax=places).set(title="The same on a map", xlabel="", ylabel="")
for ax in (plane, places):
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set(visible=True, color="#cccccc")
    ax.get_legend().remove()

words.set(title="What sets each cluster apart", ylim=(3, 0))
words.set_axis_off()
for number, sentence in enumerate(qs.explain(result).sentence.sel(rank=0).values):
    words.axvline(0.02, 1 - (number + 0.92) / 3, 1 - (number + 0.08) / 3, color=qs.plot.color(number), lw=5)
    words.text(
        0.07,
        number + 0.5,
        fill(sentence, 44, break_on_hyphens=False),
        va="center",
        size=9.5,
        transform=words.get_yaxis_transform(),
    )
words.set_xlim(0, 1)

figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
