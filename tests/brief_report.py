"""For tests of the command that look neither at the report's pictures nor at its halves."""

from matplotlib.figure import Figure

from smkem._report import analysis


def brief_report(monkeypatch):
    """Figures are still made, but not rendered, and the halves of the data are not refitted."""

    def blank(figure, file, format, **_):
        file.write("<svg/>" if format == "svg" else b"")

    monkeypatch.setattr(Figure, "savefig", blank)
    monkeypatch.setattr(analysis, "FEW_CHANNELS", 0)
