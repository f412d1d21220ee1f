"""A paper's tables and figures on the terminal and in files."""

from pathlib import Path
from typing import Any

from app.output.plotting import saved_figure
from app.output.tables import plain, write_csv
from app.reproduce.study import Entry, Figure, Table, Value
from app.terminal import Terminal, table


def print_table(terminal: Terminal, paper: str, item: Table) -> None:
    terminal.print(f"{paper}: {item.title}", "bold")
    rendered = table(item.columns, ([_text(cell) for cell in row] for row in item.rows))
    for column in rendered.columns[1:]:
        column.justify = "right"
    terminal.print(rendered)
    legend = "Published values are in brackets." if _compared(item) else ""
    terminal.print(f"{legend} {item.note}".strip() + "\n", "dim")


def save(item: Table | Figure, folder: Path) -> None:
    if isinstance(item, Table):
        record = as_record(item)
        write_csv(folder / f"{item.name}.csv", record["columns"], record["rows"])
    else:
        with saved_figure(
            folder / f"{item.name}.png", item.inches, layout="constrained", math=True
        ) as figure:
            figure.suptitle(item.title, wrap=True)
            item.draw(figure)


def as_record(item: Table) -> dict[str, Any]:
    """The table with one value in each cell: a column with published values becomes two."""
    compared = _compared(item)
    columns: list[str] = []
    rows: list[list[Value]] = [[] for _ in item.rows]
    for index, column in enumerate(item.columns):
        columns += [column, f"{column} (published)"] if index in compared else [column]
        for row, given in zip(rows, item.rows, strict=True):
            entry = _entry(given[index])
            row += [entry.measured, entry.published] if index in compared else [entry.measured]
    return {"name": item.name, "title": item.title, "note": item.note, "columns": columns, "rows": rows}


def _entry(cell: Entry | Value) -> Entry:
    return cell if isinstance(cell, Entry) else Entry(cell, format=".6g")


def _compared(item: Table) -> set[int]:
    return {
        index for row in item.rows for index, cell in enumerate(row) if _entry(cell).published is not None
    }


def _text(cell: Entry | Value) -> str:
    entry = _entry(cell)
    measured, published = (
        "-" if value is None else format(value, entry.format if isinstance(value, float) else "")
        for value in plain([entry.measured, entry.published])
    )
    return measured if entry.published is None else f"{measured} ({published})"
