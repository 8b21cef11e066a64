# Start here: a mixture separates into two phases, in a few seconds
#
#   heq run spinodal.yaml -o spinodal.zarr
#   heq plot spinodal.zarr -o spinodal.png
#   heq movie spinodal.zarr -o spinodal.gif
model:
  name: cahn_hilliard       # or allen_cahn, phase_field_crystal, thin_film
  epsilon: 0.1              # sets the width of an interface; keep it no smaller than the grid spacing
  mobility: 0.1
grid:
  shape: [128, 128]         # one to three axes
  length: [4*pi, 4*pi]      # any number may be an expression
  boundary: periodic        # or no_flux for walls, or one word for each axis
initial:
  phi: 0.01*(2*rand() - 1)  # an expression of x and y, or {file: start.npy}, or {file: coarse.zarr, resample: true}
seed: 0
time:
  t_end: 30                 # steps adapt by themselves; for fixed ones add, say, scheme: gauss4 and dt: 0.05
  # stop: energy < 20       # ends the run early; a test of the energy or a series, or the word steady
output:
  times: [0, {geomspace: [t_end/1e4, t_end, 200]}]  # for the energy; evenly spaced on a logarithmic axis
  snapshots: {every: 1}     # or a list of times
  # series: {interface: integral(abs(phi) < 0.8)}  # numbers of your own, which heq plot draws too
