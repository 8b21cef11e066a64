# Example 4, thin film: the energy by scheme and step, from two initial states.
model: {name: thin_film, epsilon: sqrt(0.1), mobility: 1, gamma0: 1}
grid: {shape: [16, 16], length: [2*pi, 2*pi]}
time: {t_end: 0.5, relaxation: false}
output: {times: {every: 0.05}, snapshots: [0.5]}
sweep:
  - time.scheme: [gauss4]  # the reference: the finest Gauss run
    time.dt: [0.025]
    initial.phi: &starts
      - 0.1*(sin(2*x)*sin(2*y) + sin(5*x)*sin(5*y))  # as the paper prints it
      - 0.1*(sin(3*x)*sin(2*y) + sin(5*x)*sin(5*y))  # as the benchmark is usually run
  - {time.scheme: [lcn, icn, bdf6], time.dt: [0.05], initial.phi: *starts}
