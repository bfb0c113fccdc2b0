"""K(z, t): smoke from a stack stays aloft until the morning's mixed layer grows into it."""

import numpy as np

import gpurdm

z = np.linspace(0, 1500, 61)
hours = np.linspace(0, 10, 21)
depth = 80 + 1300 * np.sin(np.pi / 20 * hours[:, None]) ** 2
k = 0.05 + 0.5 * z * np.maximum(1 - z / depth, 0) ** 2

result = gpurdm.run(
    {
        "title": "Fumigation by a growing boundary layer",
        "particles": 300_000,
        "seed": 1,
        "diffusivity": gpurdm.Diffusivity.table(z, k, times=3600 * hours),
        "source": [{"z": [380, 420], "mass": 1.0}],
        "output": {"times": 3600 * hours[1:], "z": {"min": 0, "max": 1500, "bins": 50}},
    }
)
worst = result.concentration.isel(z=0).idxmax("time").item()
print(f"The ground-level concentration peaks after {worst / 3600:g} h.")
gpurdm.plot(result).savefig("boundary_layer_day.png")
