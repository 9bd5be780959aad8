"""A tiny model whose one feature can be made to shift on any day, in any region."""

from tests.support.books import score

SETTINGS = {"horizon": "365d", "features": ["term"], "stability_window": "1d", "reference": "reference.jsonl"}


def configure(project, regions=(), **more):
    reference = [{"pd": 0.1, "default": 0, "term": 36, "region": region} for region in regions or [""]] * 500
    project.write("reference.jsonl", reference)
    return project.configure(**SETTINGS | {"segments": ["region"] if regions else []} | more)


def applicants(day, term=60, region="", shifted=100):
    """A hundred, of whom that many have the term. The reference has only 36."""
    return [score(f"{day}-{region}-{n}", day, term=term if n < shifted else 36, region=region) for n in range(100)]
