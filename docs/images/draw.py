"""Draw the README's picture: python docs/images/draw.py"""

from pathlib import Path

from matplotlib.figure import Figure

import mvee_gpu

figure = Figure(figsize=(11, 4.6), layout="constrained")
for place, (d, seed) in enumerate([(2, 3), (3, 5)], 1):
    points = mvee_gpu.datasets.clusters(8000, d, seed=seed, n_clusters=4)
    ax = figure.add_subplot(1, 2, place, projection="3d" if d == 3 else None)
    mvee_gpu.plot(mvee_gpu.mvee(points), points, ax)
figure.axes[0].legend(loc="lower left")
figure.savefig(Path(__file__).with_name("fit.png"), dpi=100)
