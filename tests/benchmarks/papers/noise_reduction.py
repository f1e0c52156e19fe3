"""Analog diversity coding: noise reduction (Figures 6 and 7)"""

from strew.codec.analog import AnalogCode
from tests.benchmarks.papers.report import COLOURS, panels, save, table

M = 4
SNR = 10
TITLES = {"ls": "Least squares", "mmse": f"Minimum mean squared error, SNR {SNR}"}
PAPER = {("ls", 1): 0.42, ("ls", 3): 0.17, ("mmse", 1): 0.32, ("mmse", 3): 0.0011}


def reduction(k, lost, estimator, snr=SNR):
    """Noise power over that of plain inversion, at order k, with the first data lines lost."""
    code, failed = AnalogCode(k, M, order=k), range(lost)
    return code.noise_gain(failed, estimator, snr=snr) / code.noise_gain(failed, "inverse")


def run():
    snrs = (1, 10, 20, 100)
    rows = [["`ls`", 0, "1 − M/(N+1)", f"{reduction(10, 0, 'ls'):.4f}"]]
    for (estimator, lost), printed in PAPER.items():
        ours = [
            reduction(10, lost, estimator, snr) for snr in snrs[: 1 if estimator == "ls" else 4]
        ]
        rows.append([f"`{estimator}`", lost, printed, ", ".join(f"{each:.4f}" for each in ours)])
    table(["Estimator", "Lines lost", "Paper", f"Strew (`mmse` at SNR {snrs})"], rows)

    no_loss = AnalogCode(10, M, order=10).noise_gain([], "mmse", snr=SNR)
    print(f"\nMMSE with no loss at SNR {SNR}: {no_loss:.4f}; by eq. 42: {equation_42(10):.4f}")
    plot()


def equation_42(k):
    return (SNR / (1 + SNR)) ** 2 * (1 + M * (1 - SNR**2 * (k + 1)) / (1 + SNR * (k + 1)) ** 2)


def plot():
    figure, axes = panels(2, sharey=True)
    for panel, (estimator, title) in zip(axes, TITLES.items(), strict=True):
        for lost in range(M):
            widths = range(max(lost, 1), 31)
            ratios = [reduction(k, lost, estimator) for k in widths]
            panel.plot(widths, ratios, color=COLOURS[lost - 1], label=f"{lost or 'None'} lost")
        printed = [value for (name, _), value in PAPER.items() if name == estimator]
        panel.plot([10, 10], printed, "ko", fillstyle="none", label="The paper's, 1 and 3 lost")
        panel.set(title=title, xlabel=f"Data lines N, with {M} parity lines", yscale="log")
    axes[0].set_ylabel("Noise power over that of plain inversion")
    axes[0].yaxis.set_major_formatter("{x:g}")
    axes[0].legend(loc="lower left")
    save(figure, "noise-reduction")
