"""Benchmark results as Markdown, ready for the docs."""


def markdown(rows):
    if not rows:
        return ""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
