"""The manual's tables of options. `python -m emstream_cli.reference > docs/options.md` writes them."""

from emstream.options import OPTIONS, Option
from emstream_cli.options import flags_of, shown_default

_INTRODUCTION = """# Options

<!-- Written from emstream/options/table.py by `make docs`. -->

These options are shared by the [commands](commands.md), [job files](jobs.md) and [Python](python.md). A job file's key
is the long flag with underscores. In Python, the options for reading belong to `open_array` and the others to the
estimators. An `ARRAY` is a name or column in the data's own store, a file, or `FILE:NAME`; in Python, also values.
The steps of [preparation](preparation.md) apply in the order of their table.
"""


def _row(option: Option) -> str:
    value = "|".join(option.value.choices) or option.metavar
    usage = f"`{', '.join(flags_of(option))} {value}".strip() + "`" if option.value.job_type else ""
    meaning = option.help + (" Repeatable." if option.value.repeatable else "")
    cells = (usage, f"`{option.parameter}`", shown_default(option), meaning)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


def reference() -> str:
    """The page, in Markdown."""
    page = _INTRODUCTION
    for section in dict.fromkeys(option.section for option in OPTIONS.values()):
        page += f"\n## {section}\n\n| flag | Python | default | meaning |\n|---|---|---|---|\n"
        page += "".join(_row(option) for option in OPTIONS.values() if option.section == section)
    return page


if __name__ == "__main__":
    print(reference(), end="")
