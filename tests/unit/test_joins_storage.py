"""Where joins are kept: the journal, and the kernel's tables."""

import errno

from bierctl.agent.joins_journal import Journal
from bierctl.agent.joins_tables import KernelTable
from tests.support.igmp import (
    packed,
)


def test_the_journal_survives_a_cut_and_stays_small(tmp_path):
    journal = Journal(path := tmp_path / "joins.log")
    journal.update({"kept": "1", "gone": "2"})
    for n in range(10_000):
        journal.update({"gone": None, "busy": str(n)})
    assert len(path.read_text().splitlines()) < 5000
    path.write_bytes(path.read_bytes() + b"kept\t")
    journal = Journal(path)
    assert journal.lines == {"kept": "1", "busy": "9999"}
    journal.update({"more": "3"})
    assert Journal(path).lines == {"kept": "1", "busy": "9999", "more": "3"}
    journal.update(dict.fromkeys(journal.lines))
    assert list(tmp_path.iterdir()) == []


def test_a_journal_that_cannot_be_written_only_warns(tmp_path):
    journal = Journal(tmp_path / "missing" / "joins.log")
    journal.update({"a": "1"})
    assert journal.lines == {"a": "1"} and "cannot write" in journal.trouble


def test_an_entry_that_a_full_table_refused_is_written_once_there_is_room():
    kernel, refused = {}, []

    def write(changes):
        for channel, value in changes.items():
            if value is None:
                kernel.pop(str(channel.group), None)
            elif len(kernel) == 2 and str(channel.group) not in kernel:
                raise OSError(errno.E2BIG, "full")
            else:
                kernel[str(channel.group)] = value

    table, keys = KernelTable(write, refused.append), [(b"", packed(f"239.0.0.{n}")) for n in range(5)]
    table.update(dict.fromkeys(keys, "old"))
    assert (list(kernel), len(refused)) == (["239.0.0.0", "239.0.0.1"], 3)
    table.update({keys[2]: None, keys[3]: "new"})
    table.update({keys[0]: None})
    assert kernel == {"239.0.0.1": "old", "239.0.0.3": "new"}
    table.update(dict.fromkeys(table.wanted))
    assert (kernel, table.wanted) == ({}, {})
