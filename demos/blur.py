"""Data blurred by the ultrasound focus: the edges are lost if the model ignores the blur, and return if it has it."""

from common import field_grid, options, report_table, save

import aet_firedrake as aet

flags = options()
size, width = (0.08, 0.3) if flags.quick else (0.0236, 0.1)
dataset = aet.simulate("shapes", blur=width, size=size, noise=0.01)
results = {
    "blur ignored": aet.reconstruct(dataset.model(blur=0), dataset.data),
    "blur modelled": aet.reconstruct(dataset.model(), dataset.data),
}

errors = {name: result.errors(dataset.truth)["relative_l1"] for name, result in results.items()}
report_table(["model", "error"], [[name, f"{error:.1%}"] for name, error in errors.items()])
fields = {"truth": dataset.truth} | {name: result.conductivity for name, result in results.items()}
save(field_grid([fields], (0, 1.2)), flags, "blur")
assert errors["blur modelled"] < (0.7 if flags.quick else 0.4) * errors["blur ignored"]
