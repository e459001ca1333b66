"""Draw method.png: the stages of `discover`, on a simulated network."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qcdstream as qs

sensors = qs.simulate("sensors", n_per_cluster=20)
result = qs.discover(sensors)
colors = [qs.plot.color(cluster) for cluster in result.cluster.values]
figure = Figure((11, 3.1), layout="constrained")
readings, features, plane, shares = figure.subplots(1, 4)

for row, (medoid, color) in enumerate(zip(result.medoid.values, colors, strict=True)):
    values = sensors.sel(series=medoid, variable="NO2").dropna("time").values[:120]
    readings.plot((values - values.min()) / np.ptp(values) - 1.15 * row, color=color, lw=1)
readings.set(title="Readings", xlabel="time", ylabel="series")

labels = result.label.sel(series=result.sample_series).values
rows = result.sample_feature.values[np.argsort(labels, kind="stable")]
features.imshow(rows, aspect="auto", cmap="RdBu_r", vmin=-0.6, vmax=0.6, interpolation="nearest")
features.set(title="1. Features, by view", xlabel="features", ylabel="series")

plane.scatter(*result.score.values[:, :2].T, s=14, color="#555555")
plane.set(title="2. Components", xlabel="first", ylabel="second")

qs.plot.memberships(result, ax=shares).set(title="3. Memberships", xlabel="series", ylabel="")
if legend := shares.get_legend():
    legend.remove()
for ax in figure.axes:
    ax.set(xticks=[], yticks=[])
    ax.set_title(ax.get_title() or ax.get_title("left"), loc="center", size=11, weight="normal")
    ax.set_title("", loc="left")
    ax.spines[:].set(visible=True, color="#cccccc")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
