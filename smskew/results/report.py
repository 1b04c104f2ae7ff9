"""A statsmodels ``Summary`` of headed tables, as text, HTML and LaTeX."""

import html
import textwrap

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import Summary

from smskew.results.latex import escape

#: The least width of a report as text, in characters.
_WIDTH = 78


def probability(value: float) -> str:
    """Format a p-value to three decimals or as "<0.001"; blank for NaN."""
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def limit_headings(alpha: float) -> tuple[str, str]:
    """Return the column headings of an interval's limits, as "[0.025" and "0.975]"."""
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


class Report(Summary):
    """A printable summary: a title, paragraphs on the model, tables and notes."""

    def __init__(self, title: str, preamble: list[str]) -> None:
        super().__init__()
        self.title = title
        self.preamble = preamble

    def add_facts(self, left: dict[str, str], right: dict[str, str]) -> None:
        """Add two side-by-side lists of "label: value" pairs, such as "AIC: 512.3"."""
        columns = [
            pd.DataFrame([(f"{k}:", v) for k, v in side.items()])
            for side in (left, right)
        ]
        table = pd.concat(columns, axis=1, ignore_index=True).fillna("")
        self.add_df(table, index=False, header=False, align="l")

    def add_section(self, heading: str, table: pd.DataFrame, align: str = "r") -> None:
        """Add a table under a heading, less its blank columns, unless it is empty."""
        if len(table):
            self.add_df(table.loc[:, (table != "").any()], align=align)
            self.settings[-1]["heading"] = heading

    def _grids(self) -> list[tuple[list[list[str]], bool, str]]:
        """Return each table as rows of text, ready to be laid out.

        With the rows come whether the first is a header, and "l" or "r" for each
        column's alignment.
        """
        grids = []
        for table, settings in zip(self.tables, self.settings, strict=True):
            cells = [[str(cell) for cell in row] for row in table.to_numpy()]
            labels = [str(column) for column in table.columns]
            aligns = settings["align"] * len(labels)
            if settings["index"]:
                cells = [
                    [str(name), *row]
                    for name, row in zip(table.index, cells, strict=True)
                ]
                labels = [settings.get("heading", ""), *labels]
                aligns = "l" + aligns
            headed = settings["header"]
            grids.append(([labels, *cells] if headed else cells, headed, aligns))
        return grids

    def as_text(self) -> str:
        """Return the report as plain text."""
        grids = self._grids()
        widths = [
            [max(map(len, column)) for column in zip(*cells, strict=True)]
            for cells, _, _ in grids
        ]
        total = max(_WIDTH, *(sum(w) + 2 * len(w) - 2 for w in widths))
        lines = [self.title.center(total), "=" * total]
        lines += [
            textwrap.fill(text, total, subsequent_indent="  ") for text in self.preamble
        ]
        for (cells, headed, aligns), sizes in zip(grids, widths, strict=True):
            lines.append("-" * total)
            spare = total - sum(sizes)
            gap = spare // len(sizes)
            if headed:
                gap = min(spare // max(len(sizes) - 1, 1), 4)
                sizes[0] += spare - gap * (len(sizes) - 1)
            for row in cells:
                padded = (
                    c.ljust(w) if a == "l" else c.rjust(w)
                    for c, w, a in zip(row, sizes, aligns, strict=True)
                )
                lines.append((" " * gap).join(padded))
        lines.append("=" * total)
        lines += [
            textwrap.fill(f"* {note}", total, subsequent_indent="  ")
            for note in self.extra_txt
        ]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the report as HTML."""
        lines = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        lines += [f"<p>{html.escape(text)}</p>" for text in self.preamble]
        for cells, headed, aligns in self._grids():
            lines.append('<table class="simpletable">')
            for place, row in enumerate(cells):
                tag = "th" if headed and place == 0 else "td"
                sides = ("left" if a == "l" else "right" for a in aligns)
                parts = (
                    f'<{tag} style="text-align: {s}">{html.escape(c)}</{tag}>'
                    for c, s in zip(row, sides, strict=True)
                )
                lines.append(f"<tr>{''.join(parts)}</tr>")
            lines.append("</table>")
        return "\n".join(
            lines + [f"<p>{html.escape(note)}</p>" for note in self.extra_txt]
        )

    def as_latex(self, label: str = "") -> str:
        """Return the report as a LaTeX table, which needs no packages."""
        lines = [r"\begin{table}", rf"\caption{{{escape(self.title)}}}"]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [
            r"\footnotesize\setlength{\tabcolsep}{3pt}",
            *(escape(text) + r"\par" for text in self.preamble),
            r"\begin{center}",
        ]
        for cells, headed, aligns in self._grids():
            rows = [" & ".join(map(escape, row)) + r" \\" for row in cells]
            rows[0] += r" \hline" if headed else ""
            lines += [
                rf"\begin{{tabular}}{{{aligns}}}",
                r"\hline",
                *rows,
                r"\hline",
                r"\end{tabular}\par\medskip",
            ]
        lines += [r"\end{center}", *(escape(note) + r"\par" for note in self.extra_txt)]
        return "\n".join([*lines, r"\end{table}"])
