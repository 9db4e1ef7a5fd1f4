"""A mark that a newer one had cut up or replaced is whole again, and lies beneath that one."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"
NAMES = ("id", "service", "start", "end", "kind", "by", "at", "removed_by")


def _covers(new: Any, old: Any) -> bool:
    if new.kind == old.kind:
        return bool((new.start, new.end) == (old.start, old.end))
    return bool(new.start < old.end and old.start < new.end)


def _left_of(mark: Any, covers: Sequence[Any]) -> list[tuple[int, int]]:
    found, start = [], mark.start
    for cover in sorted(covers, key=lambda one: one.start):
        found.append((start, cover.start))
        start = max(start, cover.end)
    return [(first, last) for first, last in (*found, (start, mark.end)) if first < last]


def upgrade() -> None:
    marks, connection = sa.table("marks", *map(sa.column, NAMES)), op.get_bind()
    # The pieces of a mark kept its time and its author.
    families, newer = defaultdict(list), defaultdict[str, list[Any]](list)
    for row in connection.execute(marks.select().order_by(marks.c.id)).all():
        families[row.service, row.at, row.by, row.kind].append(row)
    for whole, *pieces in reversed(families.values()):
        standing = [one for one in (whole, *pieces) if one.removed_by is None]
        covers = [one for one in newer[whole.service] if _covers(one, whole)]
        was_cut = whole.removed_by in {one.by for one in covers}
        # Only where what counts stays the same: a piece that a person removed stays removed.
        if was_cut and _left_of(whole, covers) == sorted((x.start, x.end) for x in standing):
            connection.execute(marks.delete().where(marks.c.id.in_([one.id for one in pieces])))
            connection.execute(marks.update().filter_by(id=whole.id).values(removed_by=None))
            standing = [whole]
        newer[whole.service] += standing
