"""Plot how much of the gradient two solvers' directions capture, and their dynamic regret."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import rosen, rosen_der

from torch_subucb import minimize
from torch_subucb.solvers import Diagnostics

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
for label, ucb in (("UCB", True), ("random-only", False)):
    record = Diagnostics(rosen_der)
    result = minimize(
        rosen, np.full(50, -1.0), "practical-ucb", ucb=ucb, maxiter=150, callback=record
    )
    left.plot(record.alignment, linewidth=0.8)
    right.plot(record.dynamic_regret, label=label)
    print(f"{label}: f = {result.fun:.1f}, mean alignment {np.mean(record.alignment):.2f}")
left.set(xlabel="iteration", ylabel="alignment")
right.set(xlabel="iteration", ylabel="dynamic regret")
right.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/regret.png")
