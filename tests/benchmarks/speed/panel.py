"""Cost and memory of accounts that are scored monthly, beside as many loans that are scored once."""

from bisect import bisect_left

from coverwatch.simulation.events import write_csv
from coverwatch.simulation.panel import PanelScenario, simulate_panel
from coverwatch.simulation.panel_events import panel_defaults, panel_scores
from coverwatch_monitor.times import to_datetime
from tests.benchmarks.speed.bench import command, measured, row

SETTINGS = {"period": "month", "label_feed": "defaults_only", "segments": ["region", "grade"], "grace": "0d"}


def write_files(folder, scenario, twin):
    """Write the panel. In its `twin`, each score is a loan of its own."""
    panel = simulate_panel(scenario)
    for month in range(scenario.months):
        write_csv(folder / f"repeated-{month}.csv", panel_scores(panel, [month]))
    write_csv(folder / "repeated.csv", panel_defaults(panel, scenario.months))
    if twin:
        for month in range(scenario.months):
            content = (folder / f"repeated-{month}.csv").read_bytes()
            (folder / f"once-{month}.csv").write_bytes(content.replace(b"\nA0", b"\n%d-" % month))
        write_csv(folder / "once.csv", twin_defaults(panel))


def twin_defaults(panel):
    """Each default once, as the label of the account's latest score: the twin gets no more labels than the panel."""
    times = [to_datetime(panel.scenario.at(month)).isoformat()[:10] for month in range(panel.scenario.months)]
    for label in panel_defaults(panel, panel.scenario.months):
        if not label["cured_at"]:
            yield label | {"id": f"{bisect_left(times, label['defaulted_at'][:10]) - 1}-{label['id'][2:]}"}


def cost(bench, folder, scenario, scoring):
    """Return the CPU microseconds a score to load and to compute, Postgres included, and the peak megabytes."""
    # A short run still judges a cohort, as that takes the most memory.
    horizon = 365 if scenario.months > 12 else 20
    with bench.bare_project(scoring) as project:
        project.configure(**SETTINGS, features=["utilisation"], scoring=scoring, horizon=f"{horizon}d")
        command(project, "replay")  # makes the tables
        start_up = measured(project, "replay").cpu_seconds
        files = [part for month in range(scenario.months) for part in ("--scores", folder / f"{scoring}-{month}.csv")]
        files += ["--labels", folder / f"{scoring}.csv"]
        loading = measured(project, "replay", *files, "--as-of", scenario.start.isoformat())
        computing = measured(project, "replay", "--as-of", to_datetime(scenario.at(scenario.months)).isoformat())
        assert project.value("SELECT sum(defaults) FROM coverage")
    scores = scenario.accounts * scenario.months
    costs = (1e6 * (usage.cpu_seconds - start_up) / scores for usage in (loading, computing))
    return *costs, max(loading.megabytes, computing.megabytes)


def measure(bench):
    scenario = PanelScenario(accounts=bench.options.accounts, months=bench.options.months)
    folder = bench.folder / "panel"
    folder.mkdir()
    write_files(folder, scenario, not bench.options.no_twin)
    size = f"{scenario.accounts:,} accounts by {scenario.months} months"
    text = "{:.1f} µs ({:.1f} to load, {:.1f} to compute)"
    *ours, peak = cost(bench, folder, scenario, "repeated")
    met = peak < 2000 if scenario.accounts >= 10**6 else None
    yield row(f"Peak memory, {size}", f"{peak:.0f} MB", "", "2 GB at a million accounts", met)
    if bench.options.no_twin:
        yield row(f"CPU per score, {size}", text.format(sum(ours), *ours))
        return
    *once, _ = cost(bench, folder, scenario, "once")
    ratio = sum(ours) / sum(once)
    beside = f"scored once, {text.format(sum(once), *once)}: {ratio:.2f} times"
    yield row(f"CPU per score, {size}", text.format(sum(ours), *ours), beside, "1.5", ratio <= 1.5)
