"""The status page in Chromium, and the API against its own description."""

import json
import os
import shutil
import subprocess
import urllib.request

import pytest
from conftest import MARKUP, TOKEN, Client
from playwright.sync_api import expect, sync_playwright

LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}


@pytest.fixture(params=[LAPTOP, PHONE], ids=["laptop", "phone"])
def page(request, admin):
    """The status page, which must fetch nothing from elsewhere, and fit the screen to the end."""
    home, requested, errors = f"http://127.0.0.1:{admin}/", [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            chromium_sandbox=os.geteuid() != 0,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        login = {"username": "", "password": TOKEN}
        page = browser.new_page(viewport=request.param, http_credentials=login)
        page.on("request", lambda it: requested.append(it.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(home)
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= request.param["width"]
    assert [url for url in requested if not url.startswith(home)] == []
    assert errors == []


def test_the_page_draws_the_traffic_and_shows_no_text_and_no_markup(page):
    expect(page.locator(".sum")).to_have_text(["1", "2", "2"])
    expect(page.locator("rect")).to_have_count(3 * 120)
    expect(page.locator("#hot")).to_contain_text(f"aliceperRecipient (in)DESTADDR={MARKUP}")
    expect(page.locator("#queues")).to_contain_text("connector operatorheld by operatorRule")
    expect(page.locator("#connectors")).to_contain_text("bound")
    expect(page.locator("#policies")).to_contain_text("MODE=DELAY")
    expect(page.locator("img")).to_have_count(0)
    assert "confidential" not in page.content()


def test_a_message_is_found_by_its_id_and_by_its_number(page, gateway):
    Client(gateway.port).submit("46701234567")
    for wanted, told in (
        ("2", f"Message 2 of alice, from 12345 to {MARKUP}: waiting"),
        ("+46 70-123 45 67", "to 46701234567: sent"),
        (MARKUP, "by perRecipient, error 0x58"),
        ("77", "None is known"),
    ):
        page.get_by_role("searchbox").fill(wanted)
        page.keyboard.press("Enter")
        expect(page.locator("#found")).to_contain_text(told)


def test_a_block_and_a_pause_are_ordered_and_lifted_with_the_token(page, gateway):
    bob, apply = Client(gateway.port, "bob"), page.get_by_role("button", name="Apply")
    page.get_by_label("User").fill("bob")
    page.get_by_label("Reason").fill(MARKUP)
    apply.click()
    expect(page.locator("#outcome")).to_contain_text("ADMIN_TOKEN is needed")
    assert bob.submit("1").status == 0

    page.get_by_label("Admin token").fill(TOKEN)
    apply.click()
    expect(page.locator("#overrides")).to_contain_text(f"user bobwhen it is lifted{MARKUP}")
    assert bob.submit("2").status == 0x45

    page.get_by_role("button", name="Pause…").click()
    page.get_by_label("For", exact=True).fill("1H")
    apply.click()
    expect(page.locator("#connectors")).to_contain_text("paused")

    page.get_by_role("button", name="Lift").first.click()
    expect(page.locator("#outcome")).to_have_text("Lifted: block user bob.")
    assert bob.submit("3").status == 0
    assert [it["kind"] for it in json.loads(gateway.run("overrides", "--json"))] == ["pause"]


def test_schemathesis_finds_no_answer_that_the_description_does_not_allow(admin, gateway, tmp_path):
    description = f"http://127.0.0.1:{admin}/v1/openapi.json"
    authorization = f"Bearer {TOKEN}"
    command = ["schemathesis", "run", description, "--header", f"Authorization: {authorization}"]
    command += ["--checks", "all", "--max-examples", "60", "--seed", "1", "--no-color"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=900)
    request = urllib.request.Request(description, headers={"Authorization": authorization})
    assert "/v1/block" in json.load(urllib.request.urlopen(request))["paths"]
    assert gateway.status()["ready"]
