"""Run benchmarks, each in its own process, and rewrite their sections of the performance pages."""

import argparse
import re
from pathlib import Path

from bench.harness import MissingInput, isolated, measure

FOLDER = Path(__file__).parent
PAGES = FOLDER.parent / "docs" / "performance"


def topics() -> list[str]:
    """The modules that define ``run()``."""
    return sorted(
        p.stem for p in FOLDER.glob("*.py") if re.search(r"(?m)^def run\(", p.read_text())
    )


def page_of(topic: str) -> Path:
    """The page that has a section for the topic, or else a new one."""
    marked = (page for page in PAGES.glob("*.md") if f"<!-- {topic} -->" in page.read_text())
    return next(marked, PAGES / f"{topic}.md")


def publish(topic: str, text: str, page: Path) -> None:
    """Replace the topic's section of the page, or add it at the end."""
    start, end = f"<!-- {topic} -->\n", f"<!-- end {topic} -->\n"
    before, _, rest = (page.read_text() if page.exists() else "").partition(start)
    page.write_text(f"{before}{start}{text}{end}{rest.partition(end)[2]}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("topic", nargs="*", help=f"by default all of: {', '.join(topics())}")
    parser.add_argument("--page", type=Path, help="where to write the tables")
    options = parser.parse_args()
    for topic in options.topic or topics():
        if topic not in topics():
            parser.error(f"no benchmark is called {topic!r}; choose from {', '.join(topics())}")
        try:
            (tables, machine), peak = isolated(measure, topic)
        except MissingInput as reason:
            print(f"Skipped {topic}: {reason}.")
            continue
        footer = (
            f"`python -m bench {topic}` on {machine}. Peak of its main process: {peak:,.0f} MB."
        )
        text = f"{tables}\n{footer}\n\n"
        print(text, flush=True)
        publish(topic, text, options.page or page_of(topic))


if __name__ == "__main__":
    main()
