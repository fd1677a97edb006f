"""Whether a margin loss helps, in one table: each row's figures, its lead over the baseline, and its hinge's share."""

from dataclasses import replace

from oodlo.report.paper import Selection
from oodlo.report.tables import Column, Table, hinge_column


def verdict_table(selection: Selection, paper: Table, differences: Table) -> Table | None:
    """The two tables side by side. There is none unless a row was trained with a hinge."""
    rows = selection.comparison.rows
    hinge = hinge_column(rows)
    if not hinge:
        return None
    compared = [row for row in rows if row is not selection.baseline]
    columns = [paper.columns[0], Column("Seeds", [str(len(row.runs)) for row in rows]), *paper.columns[1:]]
    marked = []
    for at, column in enumerate(differences.columns):
        if not column.is_text:
            cells = dict(zip(compared, column.cells, strict=True))
            marked += [(rows.index(compared[row]), len(columns)) for row, place in differences.marked if place == at]
            columns.append(replace(column, cells=[cells.get(row) for row in rows]))
    notes = [*paper.notes, *differences.notes, "Hinge active is the share of training steps in which the margin acted."]
    title = f"{paper.title}. {differences.title}"
    return Table("verdict", title, [*columns, *hinge], len(rows), paper.digits, paper.digits, notes, marked)
