"""The exact data H1 to H4 of both phantoms."""

from firedrake import norm
from setting import CURRENTS, PHANTOMS, field_grid, options, report, save, simulated

flags = options()
data = {phantom: simulated(phantom, 0.0, flags.quick).data for phantom in PHANTOMS}
rows = [{f"{phantom}, {name}": h for name, h in zip(CURRENTS, data[phantom], strict=True)} for phantom in PHANTOMS]
save(field_grid(rows, (1, 4), label="power density H"), flags, "power_densities")

# The third and fourth currents are the first two turned by 45°, so the sums of the pairs agree.
for phantom, (h1, h2, h3, h4) in data.items():
    gap = norm(h1 + h2 - h3 - h4) / norm(h1 + h2)
    report(f"{phantom}: H1 + H2 and H3 + H4 differ by {gap:.0e} of their size.")
    assert gap < 1e-6
