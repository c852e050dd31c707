"""report.html: one page that needs no other file. All text passes through `escape`."""

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from ...plotting.pictures import STYLE
from .figures import Figures
from .findings import METHODS, Findings
from .region import Scores
from .summary import NOTICE, Summary

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Tumor forecast</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c2733; background: white; overflow-wrap: break-word }
img { max-width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd; text-align: left }
.notice { padding: .6rem 1rem; border-left: 4px solid #b5293a; background: #fbf0ee }
</style>
"""


def headlines(findings: Findings, summary: Summary) -> list[str]:
    """The result in a few sentences."""
    series = findings.series
    unit = summary["units"]["volume"]
    test = summary["self_test"]
    lines = [
        f"For {series.text_of(series.day)} the forecast is {_range(summary['volume'], unit)}; the "
        f"last scan has {_number(summary['scans'][-1]['volume'])}, and dilation gives "
        f"{_number(summary['baselines']['dilation']['volume'])}."
    ]
    comparison = summary["comparison"]
    if comparison:
        lines.append(f"Under the second schedule it is {_range(comparison['volume'], unit)}.")
        change = comparison["difference"]
        if change:
            lines.append(f"The second less the first is {_range(change, unit)}.")
    if test and not test["loses"]:  # A loss is among the warnings.
        lines.append(test["verdict"])
    return lines


def page(findings: Findings, summary: Summary) -> str:
    """The whole of report.html, with its pictures inside it."""
    with matplotlib.style.context(STYLE):
        return _HEAD + "\n".join(_sections(findings, summary)) + "\n</html>\n"


def _sections(findings: Findings, summary: Summary) -> Iterator[str]:
    """The elements of the page, in order: what a reader needs most comes first."""
    series = findings.series
    figures = Figures(findings)
    units = summary["units"]
    scores = ["Dice", f"Surface distance ({units['length']})", "Error of the volume"]
    yield _tag("h1", f"Tumor forecast for {series.text_of(series.day)}")
    yield f'<p class="notice">{escape(NOTICE)}</p>'
    yield _tag("p", " ".join(headlines(findings, summary)))
    yield _tag("h2", "Warnings")
    yield "<ul>" + "".join(_tag("li", text) for text in summary["warnings"] or ["None."]) + "</ul>"

    yield _tag("h2", "Forecast")
    yield _tag("p", "The model's own solution, its band of uncertainty, and the two baselines.")
    yield _image(figures.forecast(0), "The forecast with its band")
    if summary["comparison"]:
        yield _tag("h2", "Forecast under the second schedule")
        yield _image(figures.forecast(1), "The forecast under the second schedule")
    yield _tag("h2", "Volume over time")
    yield _tag("p", "The shade holds 90% of the runs. The bar adds the noise of the coming scan.")
    yield _image(figures.volumes(), "The tumor's volume over time")

    yield _tag("h2", "Self-test")
    test = summary["self_test"]
    if test:
        yield _tag("p", f"The last scan was forecast from the earlier ones. {test['verdict']}")
        yield _table(["", *scores], ([label, *_scores(test[n])] for n, label in METHODS.items()))
        yield _image(figures.self_test(), "The self-test's outlines on the last scan")
    else:
        yield _tag("p", "It needs three scans.")

    yield _tag("h2", "Scans and fit")
    yield _tag("p", "Each scan is fitted by a run from the one before.")
    rows = (
        [
            series.text_of(scan["day"]),
            Path(scan["file"]).name,
            scan["volume"],
            *_scores(scan["fit"]),
        ]
        for scan in summary["scans"]
    )
    yield _table(["Scan", "File", f"Volume ({units['volume']})", *scores], rows)
    yield _image(figures.fit(), "Each scan with the fitted outline")

    yield _tag("h2", "Parameters")
    yield _tag(
        "p",
        "The speed is that of the last scan's outline, and a tumor of that size grows 1 + slowing "
        "times more slowly than a very small one. The others are factors.",
    )
    rows = (
        [name, x["value"], f"{_number(x['low'])} to {_number(x['high'])}", x["prior"], x["unit"]]
        for name, x in summary["rates"].items()
    )
    yield _table(["Fitted", "Value", "90% interval", "Prior median", "Unit"], rows)
    rows = (
        [name, x["value"], x["unit"], "from the fit" if x["fitted"] else "chosen"]
        for name, x in summary["parameters"].items()
    )
    yield _table(["In forecast.toml (HKNZ)", "Value", "Unit", ""], rows)
    scales = summary["scales"]
    yield _tag(
        "p",
        f"The cells at the outline are {scales['cell']:.3g} {units['length']} wide, a step is "
        f"{scales['step']:.3g} days, and the ensemble has {summary['members']} runs.",
    )


def _tag(name: str, content: str | float) -> str:
    text = content if isinstance(content, str) else _number(content)
    return f"<{name}>{escape(text)}</{name}>"


def _table(head: Iterable[str], rows: Iterable[Iterable[str | float]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in head)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return '<div class="table"><table>' + "".join(f"<tr>{x}</tr>" for x in lines) + "</table></div>"


def _image(figure: Figure, description: str) -> str:
    """A figure as an element that holds its own data."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _scores(scores: Scores | None) -> list[str | float]:
    """Three cells of a table, which are empty for the first scan."""
    if scores is None:
        return [""] * 3
    distance = "" if scores["surface_distance"] is None else scores["surface_distance"]
    return [f"{scores['dice']:.3f}", distance, f"{scores['volume_error']:+.0%}"]


def _range(numbers: dict[str, float], unit: str) -> str:
    value, low, high = (_number(numbers[key]) for key in ("forecast", "low", "high"))
    return f"{value} {unit} (90% interval: {low} to {high})"


def _number(value: float) -> str:
    """Three significant digits, with commas and no exponent from 1,000 on."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
