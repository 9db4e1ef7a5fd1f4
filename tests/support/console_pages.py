"""Reading the console's pages and sending its forms, without a browser."""

import html
import re


def get(client, page="", /, **query):
    response = client.get(f"/console/{page}", params=query)
    assert response.status_code == 200, text_of(response.text)
    return response.text


def text_of(page):
    without_scripts = re.sub(r"(?s)<script.*?</script>", "", page)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", without_scripts)).split())


def proof_in(page):
    return re.search(r'name="proof" value="(\w+)"', page)[1]


def seen_in(page):
    """The state that a review's forms name. A page with no form names none."""
    return int(found[1]) if (found := re.search(r'name="seen" value="(\d+)"', page)) else 0


def listed(page):
    """The ids of the deployments that a page links to."""
    return [html.unescape(id) for id in re.findall(r'/deployment\?id=[^"]*">([^<]+)</a>', page)]
