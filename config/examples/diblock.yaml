# A diblock copolymer melt forms lamellae (Ohta and Kawasaki)
#
#   heq run diblock.yaml -o diblock.zarr
#   heq plot diblock.zarr -o diblock.png
model:
  # The two blocks are tied together, so they cannot separate far. That is the nonlocal term:
  # invlap(u) is the w of mean 0 with lap(w) = u - mean(u).
  free_energy: (u^2 - 1)^2/4 + grad2(u)/2 - alpha/2*u*invlap(u)
  parameters:
    alpha: 0.06  # a longer chain has a smaller alpha, and wider stripes; above 1/4 nothing separates
    m: 0         # the excess of one block; try 0.3 for dots
  fields:
    u: {conserved: true}
grid: {shape: [128, 128], length: 100}
initial: m + 0.01*randn()
time: {t_end: 2000}
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 200]}]
  snapshots: [0, 60, 200, 2000]
