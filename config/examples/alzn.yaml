# Spinodal decomposition of Al-Zn at 550 K, with its free energy from a CALPHAD database
#
#   pip install 'heqcore[calphad]'
#   heq run alzn.yaml -o alzn.zarr
#   heq plot alzn.zarr -o alzn.png
model:
  # c is the mole fraction of zinc, and all units are SI. The two phases coexist at 0.1408 and 0.5911.
  free_energy: G/Vm + kappa/2*grad2(c)
  definitions:
    # The molar Gibbs energy. Any TDB file with this phase will do, and T may vary in space and time.
    G: {tdb: alzn.tdb, phase: FCC_A1, fractions: {ZN: c, AL: 1 - c}, temperature: T}
  parameters:
    T: 550
    R: 8.3145
    # These three are only typical values, and the coherency strain is left out.
    Vm: 1e-5      # molar volume
    kappa: 2e-10  # gradient energy
    D: 1e-16      # tracer diffusivity
  fields:
    c: {conserved: true, mobility: D*c*(1 - c)*Vm/(R*T)}
grid: {shape: [128, 128], length: 1.2e-7}
initial: 0.35 + 0.01*(2*rand() - 1)
time: {t_end: 100}
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 200]}]
  snapshots: [0, 2, 20, 100]
  series: {poorest: least(c), richest: largest(c)}  # these approach the binodal
