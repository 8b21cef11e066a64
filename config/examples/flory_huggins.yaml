# A polymer blend: a logarithmic free energy and a mobility that depends on the field
#
#   heq run flory_huggins.yaml -o flory_huggins.zarr
#   heq plot flory_huggins.zarr -o flory_huggins.png
model:
  free_energy: c*log(c) + (1 - c)*log(1 - c) + chi*c*(1 - c) + kappa/2*grad2(c)
  parameters: {chi: 3, kappa: 2}  # the blend separates for chi above 2
  fields:
    c: {conserved: true, mobility: c*(1 - c)}
grid: {shape: [96, 96], length: [64, 64]}
initial:
  c: 0.4 + 0.02*(2*rand() - 1)    # must lie between 0 and 1
seed: 0
time: {t_end: 600}
output:
  times: [0, {geomspace: [t_end/1e4, t_end, 200]}]
  snapshots: {every: 20}
