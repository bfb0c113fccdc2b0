"""A discharge into a tidal bay, from a made-up ROMS file that this script writes first."""

import numpy as np
import xarray as xr

import gpurdm

# A coast with a headland and an island, on cells of 200 m.
y, x = np.mgrid[:45, :90] * 0.2  # km
shore = 1 + 3 * np.exp(-(((x - 7) / 1.3) ** 2))
water = (y > shore) & (np.hypot(x - 11.5, y - 4.6) > 0.7)
depth = np.minimum(4 + 7 * np.maximum(y - shore, 0), 30)
hours, s = np.arange(19.0), np.linspace(-1, 0, 11)
tide = np.sin(2 * np.pi * hours / 12.42)[:, None, None, None]

# The currents follow a stream function, which is 0 on the shore and even round the island.
corner_y, corner_x = (np.mgrid[:46, :91] - 0.5) * 0.2
offshore = np.maximum(corner_y - 1.2 - 3 * np.exp(-(((corner_x - 7) / 1.3) ** 2)), 0)
stream = 4000 * offshore**2 / (1 + offshore)
clear = np.clip(np.hypot(corner_x - 11.5, corner_y - 4.6) - 0.9, 0, 1)
stream = clear * stream + (1 - clear) * stream[23, 58]
shape = (0.4 + tide) * (1.25 + (s[1:] + s[:-1]) / 4)[:, None, None]  # faster near the surface
u = shape * np.diff(stream, axis=0)[:, 1:-1] / (100 * (depth[:, 1:] + depth[:, :-1]))
v = -shape * np.diff(stream, axis=1)[1:-1] / (100 * (depth[1:] + depth[:-1]))
u, v = u * (water[:, 1:] & water[:, :-1]), v * (water[1:] & water[:-1])
k = 0.002 * (0.3 + np.abs(tide)) * depth * -(s * (1 + s))[:, None, None] + 1e-5

cells = ("eta_rho", "xi_rho")
xr.Dataset(
    {
        "u": (("ocean_time", "s_rho", "eta_u", "xi_u"), u),
        "v": (("ocean_time", "s_rho", "eta_v", "xi_v"), v),
        "AKs": (("ocean_time", "s_w", *cells), k),
        "h": (cells, depth),
        "mask_rho": (cells, 1.0 * water),
        "lon_rho": (cells, 5 + x / 55.6),
        "lat_rho": (cells, 60 + y / 111.2),
        "pm": (cells, np.full(x.shape, 1 / 200)),
        "pn": (cells, np.full(x.shape, 1 / 200)),
        "Cs_w": ("s_w", s),
        "hc": 0.0,
    },
    {"ocean_time": ("ocean_time", hours, {"units": "hours since 2024-06-01"})},
).to_netcdf("tidal_bay.nc")

result = gpurdm.run(
    {
        "title": "An outfall beside a headland",
        "particles": 100_000,
        "seed": 1,
        "flow": {"files": "tidal_bay.nc", "horizontal_diffusivity": 1.0},
        "source": [{"name": "outfall", "lon": 5.09, "lat": 60.027, "depth": 5, "rate": 1.0}],
        "region": [
            {
                "name": "farm",
                "polygon": [[5.17, 60.02], [5.2, 60.02], [5.2, 60.032], [5.17, 60.032]],
            }
        ],
        "output": {"times": {"every": 7200, "until": 18 * 3600}, "paths": 40},
    }
)
print(result.attrs["flow"])
print("kg in the farm:", result.region_mass.squeeze().values.round(1))
gpurdm.plot(result).savefig("tidal_bay.png", dpi=90)
print("wrote tidal_bay.nc and tidal_bay.png")
