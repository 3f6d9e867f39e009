"""Currents through all, half and a quarter of the boundary. The rest is insulated."""

from common import field_grid, options, report_table, save

import aet_firedrake as aet

PARTS = {"100%": None, "50%": "y > 0", "25%": "y > sqrt(1/2)"}

flags = options()
fields, errors = {}, {}
for share, boundary in PARTS.items():
    dataset = aet.simulate("shapes", boundary=boundary, size=0.1 if flags.quick else 0.0236, noise=0.01)
    result = aet.reconstruct(dataset.model(), dataset.data)
    fields[f"{share} of the boundary"] = result.conductivity
    errors[share] = result.errors(dataset.truth)["relative_l1"]

report_table(["driven", "error"], [[share, f"{error:.1%}"] for share, error in errors.items()])
save(field_grid([{"truth": dataset.truth} | fields], (0, 1.2)), flags, "limited_angle")
assert errors["100%"] < errors["50%"] < errors["25%"] < (0.2 if flags.quick else 0.1)
