"""A small sweep over a problem file."""

PROBLEM = """
model = {A = 0.8, B = 1}
cost = {Q = 1, R = 0.1, x_ref = 1}
trials = {horizon = 4}
disturbance = {file = "pushes.csv", columns = "push"}
"""


def write_sweep(directory, seeds, method='name = "ilc"\nstep = [0.5, 1]'):
    (directory / "pushes.csv").write_text("push\n" + "0.3\n-0.1\n0.2\n0.4\n" * 3)
    (directory / "tank.toml").write_text(PROBLEM)
    problem = 'file = "tank.toml"\nname = "=1+$x_$"\nprocess_noise = 0.1'
    (path := directory / "sweep.toml").write_text(f"seeds = {seeds}\n[[problem]]\n{problem}\n[[method]]\n{method}\n")
    return path
