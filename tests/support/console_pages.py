"""Reading the console's pages and sending its forms, without a browser."""

import html
import re

LINK = re.compile(r'<a (class="count" )?href="([^"]*)"[^>]*>(.*?)</a>', re.S)
TOKENS = {
    name: {"token": f"the-secret-token-of-{name}", "roles": ["score", "label", "promote"]}
    for name in ("dana", "kim")
}


def get(client, page="", /, **query):
    response = client.get(f"/console/{page}", params=query)
    assert response.status_code == 200, text_of(response.text)
    return response.text


def text_of(page):
    without_scripts = re.sub(r"(?s)<script.*?</script>", "", page)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", without_scripts)).split())


def proof_in(page):
    return re.search(r'name="proof" value="([\w-]+)"', page)[1]


def seen_in(page):
    """The state that a review's forms name. A page with no form names none."""
    return int(found[1]) if (found := re.search(r'name="seen" value="(\d+)"', page)) else 0


def agreed(client, response, **more):
    """Says yes, if the answer to a form is the page that asks first."""
    if 'id="confirm"' not in response.text:
        return response
    fields = re.findall(r'<input [^>]*?name="(\w+)" value="([^"]*)"', response.text)
    form = {name: html.unescape(value) for name, value in fields} | more
    return client.post(response.url, data=form)


def listed(page):
    """The ids of the deployments that a page links to."""
    return [html.unescape(id) for id in re.findall(r'/deployment\?id=[^"]*">([^<]+)</a>', page)]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def fits_a_phone(page):
    page.set_viewport_size({"width": 380, "height": 800})
    # The page takes a frame to adapt to its new width.
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    cut_off = "[...document.querySelectorAll('html, .scroll:has(table)')]"
    assert page.evaluate(f"{cut_off}.every((one) => one.scrollWidth <= one.clientWidth)")
    page.set_viewport_size({"width": 1300, "height": 1000})


def length_of(client, address):
    """The rows of a list, over all its pages."""
    address, _, part = address.partition("#")
    page = client.get(address).raise_for_status().text
    table = re.search(rf'(?s)id="(?:{part or "list|set-aside"})".*?</tbody>', page)
    rows = table[0].split("<tbody")[-1].count("<tr") if table else 0
    more = re.search(r'href="([^"]*)">Next<', page)
    return rows + (length_of(client, html.unescape(more[1])) if more else 0)


def counts_on(client, *pages):
    """Follows each link that is a count, or is just a number. Returns the counts by link."""
    found = {}
    for page in pages:
        for is_count, address, text in LINK.findall(client.get(f"/console/{page}").text):
            if is_count or re.fullmatch(r"[\d,]+", text_of(text)):
                number = int(re.search(r"[\d,]+", text_of(text))[0].replace(",", ""))
                assert found.setdefault(html.unescape(address), number) == number, address
    assert found == {address: length_of(client, address) for address in found}
    return found
