# Grain growth in a polycrystal (Fan and Chen)
#
#   heq run grain_growth.yaml -o grain_growth.zarr
#   heq plot grain_growth.zarr -o grain_growth.png
model:
  # eta is a family of order parameters, which the grains share. Within a grain one of them is 1 and
  # the others are 0. The test j > i takes each pair once; the cost still grows only with the count.
  free_energy: >-
    sum(i, eta[i]^4/4 - eta[i]^2/2 + kappa/2*grad2(eta[i]))
    + gamma*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2)) + 1/4
  parameters:
    kappa: 2
    gamma: 1.5  # this value makes a boundary's profile symmetric
  fields:
    eta: {count: 16}
grid: {shape: [128, 128], length: 160}
initial:
  # A grain moves to another order parameter before it meets one that has the same, so none merge.
  # The result's eta_grain has the number of the grain at each point.
  # A map of labels also serves: {file: grains.png, labels: true}
  eta: {voronoi: 80}
seed: 1
time: {t_end: 400}
output:
  times: [0, {geomspace: [t_end/1e6, t_end, 200]}]
  snapshots: [0, 20, 100, 400]
