"""The two true conductivities, on the mesh of the reconstructions."""

from setting import PHANTOMS, SIGMA_LIMITS, field_grid, options, report, save, simulated

flags = options()
truths = {name: simulated(name, 0.0, flags.quick).truth for name in PHANTOMS}
save(field_grid([truths], SIGMA_LIMITS), flags, "phantoms")

mesh = truths["head"].function_space().mesh()
triangles = mesh.comm.allreduce(mesh.cell_set.size)
tissues = sorted(set().union(*mesh.comm.allgather(truths["head"].dat.data_ro.tolist())))
report(f"The mesh has {triangles} triangles. The head's conductivities are {tissues}.")

assert tissues == [0.2983, 0.32404, 0.4, 0.5232, 0.55946, 1.0143], "these are not the paper's six tissues"
assert flags.quick or abs(triangles / 13296 - 1) < 0.02, "this is not the paper's size of mesh"
