"""The README's table of figures, made from those of docs/benchmarks.md."""

from collections.abc import Iterable

_LEARNED, _KERNEL = "Learned ADMM", "The active set; not ADMM"


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip("|").split("|")]


def headlines(tables: Iterable[str]) -> str:
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for table in tables:
        heading, _, *body = map(_cells, table.splitlines())
        rows |= {(heading[0], row[0]): dict(zip(heading, row, strict=True)) for row in body}

    def capture(what: str, name: str, method: str = _LEARNED) -> list[str]:
        row = rows["capture", name]
        return [what, f"{row['ours']} dB", row["peer"], method]

    def simulated(what: str, name: str) -> list[str]:
        row = rows["task", name]
        return [what, f"{row['trained']} dB", row["published"], _LEARNED]

    def lassos(what: str, name: str, method: str) -> list[str]:
        row = rows["dictionary", name]
        return [what, row["ours"], f"SPAMS {row['SPAMS']}", method]

    def sparse(what: str, name: str) -> list[str]:
        row = rows["noise", name]
        longer = row["VAMP, 32 iterations"]
        peers = f"VAMP, tuned, {row['VAMP']}, and in twice the steps {longer}; OMP {row['OMP']}"
        return [what, f"{row['ours']} dB NMSE", peers, _LEARNED]

    qps = {name: row for (table, name), row in rows.items() if table == "37 QPs"}
    ours, alone = qps["ours, float64"], qps["the same, `rescue=False`"]
    admm, active_set, rescue = ours["by ADMM / active set / rescue"].split(" / ")
    slower = ours["time over OSQP's"]
    control = rows["solved exactly", "quadcopter"]
    layer, peer = (
        rows["64 lassos, 250 × 500", name]["time"]
        for name in ("ours, float32", "Moreau, active set")
    )
    lines = [
        ["What", "torchadmm", "Beside", "By"],
        ["---"] * 4,
        capture("16 really shaken photographs", "shaken photographs"),
        capture("A real 8-coil brain scan, from a quarter of its lines", "brain, lines 4×"),
        capture("A real CT scan, from 20 angles", "tooth"),
        capture(
            "The 12 pictures of Set12, with noise added",
            "Set12, noise 25",
            "Its denoiser alone; not ADMM",
        ),
        simulated("Simulated brain MRI from 20%, trained on chests", "mri"),
        simulated("Those of Set11, from 25% block measurements, trained", "blocks"),
        [
            "37 public QPs of Maros and Mészáros, to 1e-6 in float64",
            f"{ours['solved']} solved, in {slower} times OSQP's time",
            f"Clarabel {qps['Clarabel']['solved']}; OSQP {qps['OSQP']['solved']}",
            f"ADMM {admm}, the active set {active_set}, the rescue (PIQP) {rescue}. "
            f"Without the rescue, {alone['solved']} are solved",
        ],
        [
            "A quadcopter's control QP, solved exactly, each in a batch",
            control["ours, in a batch"],
            f"DAQP {control['DAQP']}",
            _KERNEL,
        ],
        lassos("1,000 lassos on real digits", "256 digits", _KERNEL),
        lassos("1,000 lassos on a Gaussian matrix", "Gaussian", _KERNEL),
        [
            "64 such lassos, forward and backward",
            layer,
            f"The package Moreau, {peer}",
            _KERNEL,
        ],
        sparse("Sparse signals, 250 × 500, at SNR 40", "SNR 40"),
        sparse("The same without noise", "none"),
    ]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
