"""What the L1 misfit and total variation each buy: both against their quadratic rivals, under two kinds of noise."""

from common import field_grid, options, report_table, save

import aet_firedrake as aet

flags = options()
NOISES = {"1% Gaussian": {"noise": 0.01}, "1% and outliers": {"noise": 0.01, "impulsive": 0.1}}
PENALTIES = {
    "L1 + TV": {"misfit": aet.L1(), "regulariser": aet.TV()},
    "L2 + TV": {"misfit": aet.L2(), "regulariser": aet.TV()},
    "L1 + H1": {"misfit": aet.L1(), "regulariser": aet.H1()},
    "L2 + H1": {"misfit": aet.L2(), "regulariser": aet.H1()},
}

errors, pictures, table = {}, [], []
for noise, levels in NOISES.items():
    dataset = aet.simulate("shapes", ["x", "y", "(x+y)/sqrt(2)"], size=0.1 if flags.quick else 0.0236, **levels)
    model = dataset.model()
    pictures.append({})
    table.append([noise])
    for name, penalties in PENALTIES.items():
        result = aet.reconstruct(model, dataset.data, **penalties)  # each pair chooses its own β
        errors[noise, name] = error = result.errors(dataset.truth)["relative_l1"]
        pictures[-1][f"{name}, {noise}\nerror {error:.1%}"] = result.conductivity
        table[-1].append(f"{error:.2%} (β = {result.beta:.2g}{'' if result.converged else ', unconverged'})")

save(field_grid(pictures, (0, 1.2)), flags, "l1_and_tv")
report_table(["Noise", *PENALTIES], table)

assert errors["1% and outliers", "L1 + TV"] < 0.7 * errors["1% and outliers", "L2 + TV"], "L1 buys nothing"
assert errors["1% and outliers", "L1 + TV"] < errors["1% and outliers", "L1 + H1"], "TV buys nothing"
