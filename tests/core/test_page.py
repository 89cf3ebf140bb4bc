"""The parts of a report, and of the log."""

from fw_species.core.reports.page import folded, labelled, paragraph, verdict, write_page


def test_verdict_and_folded_section_escape_their_text_and_unfold_to_print(tmp_path):
    parts = [verdict("a < b", labelled("c < d", "e < f"), doubtful=True), folded("g < h", paragraph("inside"))]
    write_page(tmp_path / "page.html", "Title", "", parts)
    text = (tmp_path / "page.html").read_text("utf-8")
    assert text.count(" &lt; ") == 4 and 'class="verdict doubtful"' in text
    assert "</summary>\n<p>inside</p>\n</details>" in text and "beforeprint" in text


def test_a_run_warns_once_and_the_next_run_again(monitor):
    for _ in range(2):
        run = monitor.without_repeats()
        for stage in (run, run.part(0, 0.5), run.step(1, 2)):
            stage.warn("no CRS")
        run.warn("no ground")
    assert monitor.warnings == 2 * ["no CRS", "no ground"]
