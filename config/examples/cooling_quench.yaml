# A regular solution is cooled through its miscibility gap, and then held
#
#   heq run cooling_quench.yaml -o cooling_quench.zarr
#   heq plot cooling_quench.zarr -o cooling_quench.png
model:
  # In units of R times the critical temperature. The result's `work` is what the cooling has put in.
  free_energy: T/Tc*(c*log(c) + (1 - c)*log(1 - c)) + 2*c*(1 - c) + kappa/2*grad2(c)
  parameters:
    # Parameters may use each other, the position and t. Steps end on the corner in T.
    T: max(T0 - rate*t, 650)
    T0: 1000
    rate: 0.5  # sweep this: a slower cooling gives a coarser pattern
    Tc: 1000
    kappa: 1
    D: exp(-1500*(1/T - 1/T0))  # diffusion slows as it cools
  fields:
    c: {conserved: true, mobility: D*c*(1 - c)*Tc/T}
grid: {shape: [96, 96], length: 96}
initial: 0.45 + 0.02*randn()
time: {t_end: 3000}
output:
  snapshots: [400, 500, 700, 3000]
