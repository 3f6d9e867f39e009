"""A reconstruction in three dimensions: three spheres in the unit ball, shown on its three central slices."""

import matplotlib.pyplot as plt
from common import options, report, save

import aet_firedrake as aet

flags = options()
dataset = aet.simulate("spheres", ["x", "y", "z"], size=0.25 if flags.quick else 0.08, noise=0.01)
model = dataset.model()
result = aet.reconstruct(model, dataset.data)

fields = {"truth": dataset.truth, "reconstruction": result.conductivity}
figure, grid = plt.subplots(2, 3, figsize=(9, 5.3), layout="constrained")
for row, (name, field) in zip(grid, fields.items(), strict=True):
    for axes, normal in zip(row, "zyx", strict=True):
        image = aet.plot(field, axes, limits=(0, 1.2), normal=normal)
        axes.set_title(f"{name}, {normal} = 0", fontsize=10)
if image is not None:  # only rank 0 draws
    figure.colorbar(image, ax=grid, label="conductivity σ", aspect=30)
save(figure, flags, "ball")

error = result.errors(dataset.truth)["relative_l1"]
constant = aet.reconstruct(model, dataset.data, beta=result.beta, iterations=0).errors(dataset.truth)["relative_l1"]
nodes = dataset.truth.function_space().dim()
report(f"On {nodes} nodes the error is {error:.1%}, at β = {result.beta:.2g}. The best constant has {constant:.1%}.")
assert error < (0.9 if flags.quick else 0.5) * constant
