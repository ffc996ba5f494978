"""The optimised tuning against SIMC at equal peak sensitivity, as the table in docs/commissioning.md."""

from loopwright.commissioning.tuning import Process, tune

INVERSE = "(-0.3s+1)(0.08s+1)/((2s+1)(s+1)(0.4s+1)(0.2s+1)(0.05s+1)^3)"
CASES = [
    ("exp(-s)/(4s+1)", "pi"),
    ("exp(-s)/s", "pi"),
    ("1/((s+1)(0.2s+1))", "pi"),
    (INVERSE, "pi"),
    ("1/(s+1)^4", "pi"),
    ("1/((s+1)(0.2s+1)(0.04s+1)(0.008s+1))", "pi"),
    ("exp(-s)/(s(4s+1))", "pid"),
    ("exp(-s)/s^2", "pid"),
    (INVERSE, "pid"),
    ("1/(s+1)^4", "pid"),
]
FILTERS = {"pi": {"PI": 10.0}, "pid": {"PID, no filter": 1e6, "PID, `n` 10": 10.0}}


def main() -> None:
    print("| Plant | Controller | Ms | SIMC | Optimised | Ratio |\n|---|---|---|---|---|---|")
    for formula, controller in CASES:
        for label, n in FILTERS[controller].items():
            process = Process.parse(formula)
            simc = tune(process, controller=controller, n=n).analysis
            best = tune(process, controller=controller, n=n, rule="optimised", ms=simc.ms).analysis
            figures = f"{simc.iae_load:.4g} | {best.iae_load:.4g} | {best.iae_load / simc.iae_load:.3f}"
            print(f"| `{formula}` | {label} | {simc.ms:.2f} | {figures} |")


if __name__ == "__main__":
    main()
