"""The README's table and plot, made from the figures of the other pages."""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

Rows = dict[tuple[str, str], dict[str, str]]
"""Each row's cells by column, under the first cells of its table and of itself."""

_LEARNED, _KERNEL = "Learned ADMM", "Active set; not ADMM"
_COLOURS = {_KERNEL: "#4477aa", "Coordinate descent; not ADMM": "#66ccee", "ADMM": "#ee7733"}
_UNITS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0}


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip("|").split("|")]


def rows_of(tables: Iterable[str]) -> Rows:
    rows: Rows = {}
    for table in tables:
        heading, _, *body = map(_cells, table.splitlines())
        rows |= {(heading[0], row[0]): dict(zip(heading, row, strict=True)) for row in body}
    return rows


def headlines(rows: Rows) -> str:
    lassos = rows["dictionary", "256 digits"]
    portfolios = rows["64 portfolios", "with turnover"]
    gradient = portfolios["our gradient's error"]
    solved = {name: row for (table, name), row in rows.items() if table == "37 QPs"}
    admm, active_set, rescue = solved["ours, float64"]["by ADMM / active set / rescue"].split(" / ")
    variation = rows["problem", "total variation, 256 × 256"]
    sparse, brain = rows["noise", "SNR 40"], rows["capture", "brain, lines 4×"]
    heartbeat = {
        name: row["NMSE"] for (table, name), row in rows.items() if table.startswith("an ECG")
    }
    lines = [
        ["Job", "torchadmm", "Other software", "Method"],
        ["---"] * 4,
        ["Layer: 1,000 lassos on real digits", lassos["ours"], f"SPAMS {lassos['SPAMS']}", _KERNEL],
        [
            "Layer: 64 portfolios, forward and backward",
            f"{portfolios['ours']}; gradient off by {gradient}",
            f"cvxpylayers {portfolios['cvxpylayers']}; off by {portfolios['its error']}",
            _KERNEL,
        ],
        [
            "Solver: 37 public quadratic programs",
            f"{solved['ours, float64']['solved']} right to 1e-6",
            f"Clarabel {solved['Clarabel']['solved']}; OSQP {solved['OSQP']['solved']}",
            f"Active set {active_set}, interior point {rescue}, ADMM {admm}",
        ],
        [
            "Solver: denoising by total variation",
            variation["ours"],
            f"{variation['peer']} {variation['its time']}",
            "ADMM",
        ],
        [
            "Network: the standard sparse signals, with noise",
            f"Error {sparse['ours']} dB",
            f"Tuned VAMP {sparse['VAMP']}; ALISTA {sparse['ALISTA']}",
            _LEARNED,
        ],
        [
            "Network: a real ECG, from a third as many values",
            f"Error {heartbeat['ours, from signals']} dB",
            f"The best linear estimate {heartbeat['the linear estimate']}",
            _LEARNED,
        ],
        [
            "Network: a real brain scan, from a quarter of its lines",
            f"PSNR {brain['ours']} dB",
            brain["peer"],
            _LEARNED,
        ],
    ]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _speed_ups(rows: Rows) -> list[tuple[str, float, str]]:
    """Each job with its peer, their time over ours, and our method."""

    def ratio(table: str, name: str, theirs: str, ours: str = "ours") -> float:
        times = [rows[table, name][column].split() for column in (theirs, ours)]
        peer, own = (float(number) * _UNITS[unit] for number, unit in times)
        return peer / own

    control, (_, descent, admm) = ("solved exactly", "quadcopter", "DAQP"), _COLOURS
    layer = rows["64 QPs, 50 variables, 100 rows", "ours, float32"]
    jobs = {
        _KERNEL: {
            "64 QPs with gradients · Moreau": float(layer["speed-up over the fastest peer"]),
            "64 portfolios with gradients · cvxpylayers": ratio(
                "64 portfolios", "with turnover", "cvxpylayers"
            ),
            "1,000 Gaussian lassos · SPAMS": ratio("dictionary", "Gaussian", "SPAMS"),
            "1,000 lassos on digits · SPAMS": ratio("dictionary", "256 digits", "SPAMS"),
            "One lasso · SPAMS": ratio("dictionary", "Gaussian, one signal", "SPAMS"),
            "1,000 control QPs · DAQP": ratio(*control, "ours, in a batch"),
            "One control QP · DAQP": ratio(*control, "ours, alone"),
        },
        descent: {
            "Convolutional lasso · SPORCO": ratio(
                "to tolerance", "16 × 3 × 32², 32 filters of 5²", "SPORCO", "circular"
            )
        },
        admm: {
            "Total variation · scikit-image": ratio(
                "problem", "total variation, 256 × 256", "its time"
            ),
            "Traffic equilibrium · Clarabel": ratio(
                "traffic equilibrium", "24 origins × 76 links", "Clarabel"
            ),
        },
    }
    found = [(job, value, method) for method in jobs for job, value in jobs[method].items()]
    return sorted(found, key=lambda each: each[1])


def draw_speed(rows: Rows, path: Path) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for job, value, method in _speed_ups(rows):
        bar = axes.barh(job, value - 1, 0.65, left=1, color=_COLOURS[method], label=method)
        axes.bar_label(bar, [f"{value:.2g}×"], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.065, 40), xlabel="The peer's time over ours, on two CPU cores")
    axes.set_xticks([0.1, 1, 10], ["10× slower", "equal", "10× faster"])
    axes.spines[["top", "right"]].set_visible(False)
    bars, methods = axes.get_legend_handles_labels()
    legend = dict(zip(methods, bars, strict=True))
    axes.legend(legend.values(), legend, loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
