"""Two phantoms, two levels of noise, three sets of currents: by Algorithm 1 at the paper's β, and by the default."""

from setting import (
    PAPER_BETA,
    PHANTOMS,
    SIGMA_LIMITS,
    field_grid,
    model_and_data,
    options,
    report_table,
    save,
    simulated,
)

import aet_firedrake as aet

flags = options()
NOISES = [0.01, 0.05]
DATA_SETS = [("H3", "H4")] if flags.quick else [("H1", "H2", "H3"), ("H1", "H2"), ("H3", "H4")]
ITERATIONS = 10 if flags.quick else 50

table, errors, pictures = [], {}, {"paper": [], "default": []}
for phantom in PHANTOMS:
    for noise in NOISES:
        dataset, beta = simulated(phantom, noise, flags.quick), PAPER_BETA[noise]
        for rows in pictures.values():
            rows.append({})
        for names in DATA_SETS:
            model, data = model_and_data(dataset, names)
            results = {
                "paper": aet.reconstruct(model, data, beta=beta, method=aet.PaperMethod(), iterations=ITERATIONS),
                # This one tells a poor β from an iteration that has stopped early.
                "default at the paper's β": aet.reconstruct(model, data, beta=beta),
                "default": aet.reconstruct(model, data),
            }
            error = {method: result.errors(dataset.truth)["relative_l1"] for method, result in results.items()}
            errors[phantom, noise, names] = error
            case = [phantom, f"{noise:.0%}", " ".join(names)]
            table.append([*case, beta, *(f"{value:.1%}" for value in error.values()), f"{results['default'].beta:.2g}"])
            for method, rows in pictures.items():
                rows[-1][f"{', '.join(case)}\nerror {error[method]:.1%}"] = results[method].conductivity

for method, rows in pictures.items():
    save(field_grid(rows, SIGMA_LIMITS), flags, f"reconstructions_{method}")
header = ["Phantom", "Noise", "Data", "Paper's β", "Algorithm 1", "Default, paper's β", "Default, own β", "Own β"]
report_table(header, table)

LIMITS = {"shapes": 0.09, "head": 0.22} if flags.quick else {"shapes": 0.04, "head": 0.11}
for (phantom, noise, names), error in errors.items():
    assert error["default"] < min(error["paper"], LIMITS[phantom]), (phantom, noise, names, error)
