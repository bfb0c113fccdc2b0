"""`advance` as the mixing step in your own model: larvae that swim up by night and down by day."""

import numpy as np

import gpurdm

K = gpurdm.Diffusivity.table([-40, -25, -15, -3, 0], [1e-3, 1e-4, 5e-3, 1e-2, 1e-3])
dt = 600.0
z = np.full(50_000, -10.0, np.float32)
x = np.zeros_like(z)

for step in range(288):
    night = step * dt % 86400 < 43200
    x += 0.2 * np.exp(z / 10) * dt  # a current that weakens with depth
    z = np.clip(z + (1e-3 if night else -1e-3) * dt, K.bottom, K.top)
    # One seed throughout: first_step gives each step its own random numbers.
    z = gpurdm.advance(z, K, dt, seed=1, first_step=step)
    if step % 72 == 71:
        print(
            f"{(step + 1) * dt / 3600:3.0f} h: depth {-z.mean():4.1f} m, drift "
            f"{x.mean() / 1e3:4.1f} km"
        )
