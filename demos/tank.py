"""A tank with 16 electrodes, four opposite drives and 1% noise, by the complete electrode model."""

from common import field_grid, options, report, save

import aet_firedrake as aet

flags = options()
drives = [{f"electrode_{number}": 1e-3, f"electrode_{number + 8}": -1e-3} for number in (1, 3, 5, 7)]
size = 0.08 if flags.quick else 0.0236
dataset = aet.simulate("shapes", drives, size=size, electrodes=16, contact_impedance=1e-3, noise=0.01)
result = aet.reconstruct(dataset.model(), dataset.data, refine=1)

error = result.errors(dataset.truth)["relative_l1"]
report(f"β = {result.beta:.2g}, error {error:.2%}")
save(field_grid([{"truth": dataset.truth, "from 16 electrodes": result.conductivity}], (0, 1.2)), flags, "tank")
assert result.converged and error < (0.08 if flags.quick else 0.03)
