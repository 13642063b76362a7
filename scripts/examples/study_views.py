"""How many views does each method need? A sweep with `tr.study`, which writes the tables and the plot."""

import sys

import tomorecon as tr

folder = sys.argv[1] if len(sys.argv) > 1 else "out/views"
tr.study(
    {
        "name": "Error against the number of views",
        "simulate": {"size": 64, "views": [8, 16, 32, 64], "noise": 0.02, "seed": range(3)},
        "reconstruct": [
            {"label": "FBP", "method": "fbp"},
            {"label": "SIRT", "nonneg": True},
            {"label": "TV", "method": "tv", "nonneg": True},
        ],
    },
    folder,
    overwrite=True,
)
print(f"Wrote {folder}/plot.png")
