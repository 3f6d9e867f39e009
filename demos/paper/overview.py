"""The problem in one picture: the truth, one of three noisy power densities, and the default reconstruction."""

import matplotlib.pyplot as plt
from setting import SIGMA_LIMITS, model_and_data, options, report, save, simulated

import aet_firedrake as aet

flags = options()
dataset = simulated("shapes", 0.01, flags.quick)
model, data = model_and_data(dataset)
result = aet.reconstruct(model, data)
error = result.errors(dataset.truth)["relative_l1"]

panels = [
    ("truth", dataset.truth, SIGMA_LIMITS, "viridis", "conductivity σ"),
    ("data: H1 of three, 1% noise", data[0], (1, 4), "magma", "power density H"),
    (f"reconstruction, error {error:.1%}", result.conductivity, SIGMA_LIMITS, "viridis", "conductivity σ"),
]
figure, row = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
for axes, (title, field, limits, colormap, label) in zip(row, panels, strict=True):
    image = aet.plot(field, axes, limits=limits, colormap=colormap)
    axes.set_title(title, fontsize=10)
    if image is not None:  # only rank 0 draws
        figure.colorbar(image, label=label)
save(figure, flags, "result")

report(f"The error is {error:.2%}, at β = {result.beta:.2g}.")
assert error < (0.06 if flags.quick else 0.015)
