"""The playground, in headless Chromium."""

import asyncio
import re
import threading

import pytest

from tests.browser import DESKTOP, PHONE, browser, tab  # noqa: F401
from tests.serving.stand_ins import event, open_stream, questions_on_a_line, sse, streaming

pytestmark = pytest.mark.slow

MARKUP = '<img src="x" onerror="alert(1)"><script>alert(2)</script> **é** ' + "w" * 200


@pytest.fixture
def page(tab):  # noqa: F811
    yield tab.page
    assert (tab.errors, tab.outside, tab.overflows()) == ([], [], False)


def expect(locator):
    from playwright import sync_api

    sync_api.expect.set_options(timeout=20_000)
    return sync_api.expect(locator)


def ask(page, prompt):
    page.get_by_label("Prompt").fill(prompt)
    page.locator("#send").click()


def said_to(rig, policy):
    return [message["content"] for message in rig.sent(policy)["messages"]]


def test_sliders_and_profiles_select_the_policy_that_answers(rig, page):
    page.goto(rig.url)
    selected = page.locator("[aria-current=true] .name")
    expect(selected).to_have_text("even")
    page.get_by_label("Helpfulness").fill("90")
    expect(selected).to_have_text("kind")
    expect(page.get_by_label("brevity")).to_have_value("10")
    ask(page, "Hello")
    expect(page.locator(".answer .note")).to_contain_text("3 tokens")
    page.get_by_role("button", name="Short").click()
    expect(selected).to_have_text("terse")
    page.get_by_label("Prompt").fill("Why?")
    page.get_by_label("Prompt").press("Enter")
    expect(page.locator(".answer .text")).to_have_text(["I am kind", "I am terse"])
    expect(page.locator(".answer .name")).to_have_text(["kind", "terse"])
    assert (said_to(rig, "kind"), said_to(rig, "terse")) == (["Hello"], ["Hello", "I am kind", "Why?"])
    page.get_by_role("button", name="New conversation").click()
    page.locator("#send").click()
    expect(page.locator(".answer .text")).to_have_text(["I am terse"])
    assert said_to(rig, "terse") == ["Hello"]


def test_two_preferences_answer_side_by_side_are_rated_and_are_kept(idle_rig, page):
    rig = idle_rig.start(release=3)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(rig.url)
    page.get_by_label("Helpfulness").fill("90")
    page.get_by_role("button", name="Compare").click()
    ask(page, "Hello")
    ask(page, "Why?")
    expect(page.locator(".answer .text")).to_have_text(["I am kind", "I am terse"] * 2)
    assert [said_to(rig, name) for name in ("kind", "terse")] == [
        ["Hello", f"I am {n}", "Why?"] for n in ("kind", "terse")
    ]
    for size in (DESKTOP, PHONE):
        page.set_viewport_size(size)
        left, right = (page.locator(".answer").nth(index).bounding_box() for index in (0, 1))
        assert (left["y"], left["x"] + left["width"] < right["x"]) == (right["y"], True)
    page.locator(".answer").nth(1).get_by_role("button", name="Bad").dblclick()
    expect(page.locator("[aria-pressed=true]")).to_have_text("Bad")
    assert rig.metric("feedback_total", release="3", policy="terse", rating="bad") == 1
    page.reload()
    expect(page.locator(".side .chosen")).to_have_text(["kind", "terse"])
    page.get_by_role("button", name="Copy").first.click()
    expect(page.locator(".copy").first).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == "Helpfulness=0.9+brevity=0.1"


def test_an_answer_that_is_aborted_or_only_reasoning_says_so(rig, page):
    def chunk(finish, **delta):
        return sse({"choices": [{"delta": delta, "finish_reason": finish}]})

    page.goto(rig.url)
    for events, note in (
        ([chunk(None, content="Once"), chunk("abort")], "ended this answer before it was finished"),
        ([chunk(None, reasoning="Hm"), chunk("length")], "only reasoned, and gave no answer. Raise Max tokens"),
    ):
        rig.servers["even"].behave = streaming(*events, b"data: [DONE]\n\n")
        ask(page, "Hello")
        expect(page.locator(".note.problem").last).to_contain_text(note)


def test_it_claims_nothing_while_the_router_is_gone(rig, page):
    page.goto(rig.url)
    expect(page.locator("#send")).to_have_text("Ask even")
    page.route("**/v1/**", lambda route: route.abort())
    page.get_by_label("Helpfulness").fill("90")
    expect(page.get_by_role("alert")).to_contain_text("The router cannot be reached")
    assert [page.locator(each).inner_text().strip() for each in ("#send", "#health")] == ["Ask", ""]
    assert page.locator("[aria-current=true]").count() == 0
    page.unroute("**/v1/**")
    expect(page.locator("#send")).to_have_text("Ask kind")
    expect(page.locator("#health")).to_have_text("3 of 3 policies ready")


def test_an_answer_streams_as_text_on_a_phone_and_can_be_stopped(rig, page):
    cancelled = threading.Event()

    async def never_finish(request):
        response = await open_stream(request)
        whole = event("even", MARKUP).replace(b"\\u00e9", "é".encode())
        middle = whole.rindex("é".encode()) + 1
        try:
            for part in (whole[:middle], whole[middle:]):
                await response.write(part)
                await asyncio.sleep(0.05)
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    rig.servers["even"].behave = never_finish
    page.set_viewport_size(PHONE)
    page.goto(rig.url)
    page.get_by_label("Prompt").fill(MARKUP)
    page.locator("#send").dblclick()
    expect(page.locator(".answer .text")).to_have_text(MARKUP)
    expect(page.locator(".turn .question")).to_have_text(MARKUP)
    assert (page.locator(".turn img, .turn script").count(), cancelled.is_set()) == (0, False)
    page.get_by_role("button", name="Stop").click()
    expect(page.locator(".answer .note")).to_have_text("Stopped.")
    assert cancelled.wait(20)


def test_it_asks_for_the_key(idle_rig, page):
    page.goto(idle_rig.start({"api_keys": b"sesame"}).url)
    page.get_by_label("API key").fill("\u201csesame\u200b")
    page.get_by_role("button", name="Open").click()
    expect(page.get_by_role("alert")).to_have_text("That key was not accepted.")
    assert "brevity" not in page.content()
    page.get_by_label("API key").fill("sesame")
    page.get_by_role("button", name="Open").click()
    ask(page, "Hello")
    expect(page.locator(".answer .text")).to_have_text("I am even")


def test_it_shows_fall_backs_errors_and_new_routes(rig, page):
    page.goto(rig.url)
    rig.take_down("even")
    ask(page, "Hello")
    expect(page.locator(".answer .note")).to_contain_text("standing in for even")
    rig.load(rig.routes(["even"]))
    expect(page.locator("#policies .state")).to_have_text(["selected, not ready"])
    ask(page, "Hello")
    expect(page.locator(".answer .note").last).to_contain_text("Policy even is not available")


def test_it_starts_from_the_evaluations_settings_and_suggests_no_prompt_without_the_quiz(idle_rig, page):
    rig = idle_rig.start(request_defaults={"temperature": 0.7, "top_k": 5}, system="Be kind.", evaluated_tokens=48)
    page.goto(rig.url)
    expect(page.get_by_label("Temperature")).to_have_value("0.7")
    expect(page.locator("#quiz")).to_be_hidden()
    expect(page.get_by_label("Prompt")).to_have_value("")
    ask(page, "Hello")
    expect(page.locator(".answer .text")).to_have_text("I am even")
    sent = rig.sent("even")
    assert (sent["temperature"], sent["top_k"], sent["max_tokens"]) == (0.7, 5, 48)
    assert said_to(rig, "even") == ["Be kind.", "Hello"]


def test_the_quiz_moves_the_sliders_to_what_was_picked(idle_rig, page):
    rig = idle_rig.start(quiz=questions_on_a_line(MARKUP))
    page.set_viewport_size(PHONE)
    page.goto(rig.url)
    expect(page.get_by_label("Prompt")).to_have_value(f"Prompt 10 {MARKUP}")
    page.get_by_role("button", name="Start the quiz").click()
    for number in (1, 2):
        expect(page.locator("#quiz-note")).to_contain_text(f"Question {number}")
        expect(page.locator("#quiz .question")).to_contain_text(MARKUP)
        assert page.locator("#quiz img, #quiz script").count() == 0
        page.get_by_role("button", name="A brief answer").dblclick(delay=80)
    expect(page.locator("#quiz-note")).to_contain_text("Question 3")
    third = page.locator("#quiz .question").inner_text()
    page.route("**/v1/quiz", lambda route: route.abort(), times=1)
    page.get_by_role("button", name="Skip").click()
    expect(page.locator("#quiz-note")).to_contain_text("Your earlier picks are kept")
    page.get_by_role("button", name="Skip").click()
    expect(page.locator("#quiz-note")).to_contain_text("Question 4")
    expect(page.locator("#quiz .question")).not_to_have_text(third)
    page.get_by_role("button", name="Back").click()
    expect(page.locator("#quiz .question")).to_have_text(third)
    page.get_by_label("Helpfulness").fill("100")
    expect(page.locator("#send")).to_have_text("Ask kind")
    page.get_by_role("button", name="Finish").click()
    expect(page.locator("#quiz-note")).to_contain_text(re.compile("After 2 picks.* which gets terse"))
    expect(page.locator("#send")).to_have_text("Ask terse")
    page.reload()
    expect(page.locator("#send")).to_have_text("Ask terse")
    assert not any(server.requests for server in rig.servers.values())
