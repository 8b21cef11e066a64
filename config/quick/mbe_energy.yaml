# Example 4, thin film: the energy by scheme and step, from two initial states.
model: {name: thin_film, epsilon: sqrt(0.1), mobility: 1, gamma0: 1}
grid: {shape: [32, 32], length: [2*pi, 2*pi]}
time: {t_end: 15, relaxation: false}
output: {times: {every: 0.05}, snapshots: [15]}
sweep:
  - time.scheme: [gauss6]  # the reference: the finest Gauss run
    time.dt: [0.01]
    initial.phi: &starts
      - 0.1*(sin(2*x)*sin(2*y) + sin(5*x)*sin(5*y))  # as the paper prints it
      - 0.1*(sin(3*x)*sin(2*y) + sin(5*x)*sin(5*y))  # as the benchmark is usually run
  - {time.scheme: [lcn], time.dt: [0.025, 0.01], initial.phi: *starts}
  - {time.scheme: [icn], time.dt: [0.05, 0.025], initial.phi: *starts}
  - {time.scheme: [bdf6], time.dt: [0.01], initial.phi: *starts}
  - {time.scheme: [ibdf6], time.dt: [0.025], initial.phi: *starts}
  - {time.scheme: [gauss4], time.dt: [0.05, 0.025], initial.phi: *starts}
