import json
import random
import re
import string
import traceback

import pytest

from rollwatch.sources.logs import masking
from rollwatch.sources.logs.groups import (
    MAY_MATTER,
    NEVER_MATTERS,
    Entry,
    errors_in,
    groups_of_halves,
)

PYTHON = """\
Traceback (most recent call last):
  File "/usr/lib/python3.12/site-packages/flask/app.py", line 880, in dispatch
    return view()
  File "/app/shop/cart.py", line 41, in total
    return prices[item]
           ~~~~~~^^^^^^
KeyError: 'sku-17'"""
TRACES = {
    "KeyError at cart.py:total": PYTHON,
    "OutOfStock at stock.py:take": """\
Traceback (most recent call last):
  File "/app/stock.py", line 9, in take
    call()
  File "/usr/lib/python3.12/site-packages/lib/x.py", line 1, in call
    raise OutOfStock
shop.stock.OutOfStock

During handling of the above exception, another exception occurred:

Traceback (most recent call last):
  File "/app/views.py", line 20, in buy
    raise RuntimeError("no")
RuntimeError: no""",
    "NullPointerException at Cart:lambda$total": """\
org.springframework.web.util.NestedServletException: Request processing failed
\tat org.springframework.web.servlet.FrameworkServlet.process(FrameworkServlet.java:1014)
Caused by: java.lang.NullPointerException: Cannot invoke "Item.price()"
\tat java.base/java.util.Objects.requireNonNull(Objects.java:233)
\tat com.shop.Cart.lambda$total$0(Cart.java:41) ~[app.jar:1.4.2]
\t... 12 more""",
    "IllegalStateException at Main:main": """\
Exception in thread "main" java.lang.IllegalStateException: closed
\tat com.shop.Main.main(Main.java:5)""",
    "TypeError at cart.js:Cart.total": """\
TypeError: Cannot read properties of undefined (reading 'price')
    at Array.map (<anonymous>)
    at Cart.total (/app/dist/cart.3f9a2c1b.js:41:17)
    at process.processTicksAndRejections (node:internal/process/task_queues:95:5)""",
    "Error at db.js": """\
Error: connect ECONNREFUSED 10.0.0.7:5432
    at TCPConnectWrap.afterConnect [as oncomplete] (node:net:1555:16)
    at /app/db.js:12:3""",
    "panic at cart.go:Cart.Total": """\
panic: runtime error: index out of range [5] with length 3

goroutine 17 [running]:
example.com/shop/cart.(*Cart).Total(0xc000112000, {0x1, 0x2})
\t/app/cart/cart.go:41 +0x1d
main.main()
\t/app/main.go:9 +0x25""",
    "panic at pay.go:pay.func": """\
2027/01/02 10:00:00 http: panic serving 10.0.0.1:5312: assignment to entry in nil map
goroutine 6 [running]:
net/http.(*conn).serve.func1()
\t/usr/local/go/src/net/http/server.go:1868 +0xb9
panic({0x6a1e40?, 0x7a3b10?})
\t/usr/local/go/src/runtime/panic.go:920 +0x270
main.pay.func2({0x7a5f18, 0xc0001}, 0x0?)
\t/app/pay.go:12 +0x2e""",
    "NullReferenceException at Cart:Total": """\
fail: Microsoft.AspNetCore.Server.Kestrel[13]
      Connection id "0HM1", an unhandled exception was thrown by the application.
      System.InvalidOperationException: no total
       ---> System.NullReferenceException: Object reference not set to an instance of an object.
         at System.Linq.Enumerable.Sum[T](IEnumerable`1 source)
         at Shop.Cart.Total(Int32 id) in /src/Cart.cs:line 41
         --- End of inner exception stack trace ---
         at Shop.Api.Get() in /src/Api.cs:line 7""",
    "NoMethodError at cart.rb:total": """\
/app/cart.rb:41:in 'Cart#total': undefined method 'price' for nil (NoMethodError)
\tfrom /app/main.rb:3:in '<main>'""",
    "ActiveRecord::RecordNotFound at carts_controller.rb:show": """\
ActiveRecord::RecordNotFound (Couldn't find Cart with 'id'=7):
app/controllers/carts_controller.rb:5:in `show'
app/middleware/timing.rb:9:in `call'""",
}


def errors(*lines, labels=None):
    """Also as Loki would hand them over, which must make no difference."""
    entries = [Entry(at * 1000, line, "pod", labels or {}) for at, line in enumerate(lines)]
    found = errors_in(entries)
    if not labels:
        passed = [one for one in entries if re.search(MAY_MATTER, one.line)]
        passed = [one for one in passed if not re.search(NEVER_MATTERS, one.line)]
        assert [one.group for one in errors_in(passed)] == [one.group for one in found]
    return found


def groups(*lines, **more):
    return [one.group for one in errors(*lines, **more)]


@pytest.mark.parametrize("name", TRACES)
def test_a_trace_has_one_group_however_it_arrives_and_after_an_edit(name):
    text, heading = TRACES[name], "2027-01-02 10:00:00,123 ERROR [web-3] request 17 failed"
    edited = re.sub(r"(?<=line )\d+|(?<=\.(?:js|go|rb):)\d+|(?<=java:)\d+", "977", text)
    for lines in (
        [text],
        [edited],
        text.split("\n"),
        [f"{heading}\n{text}"],
        ["INFO served", *text.split("\n"), "INFO served"],
        [json.dumps({"level": "error", "msg": "failed", "err": {"stack": text}})],
        [json.dumps({"severity": "ERROR", "message": text})],
        [f'level=error msg="failed" stacktrace={json.dumps(text)}'],
    ):
        assert groups(*lines) == [name], lines
    assert groups(*text.split("\n"), *text.split("\n")) == [name, name]
    assert groups("failed", labels={"severity_text": "ERROR", "exception_stacktrace": text}) == [
        name
    ]
    (found,) = errors(*text.split("\n"))
    for needles in found.needles:
        assert needles
        assert any(all(one in line for one in needles) for line in text.split("\n"))


def test_a_heading_and_its_trace_are_one_error_and_a_warning_with_a_trace_is_none():
    (found,) = errors("ERROR:app:request 17 failed", *PYTHON.split("\n"))
    assert found.sample == "KeyError: 'sku-17' | ERROR:app:request 17 failed"
    assert groups("ERROR:app:request 18 failed")[0] in found.aliases
    assert groups("WARNING:app:will retry", *PYTHON.split("\n")) == []
    assert groups(json.dumps({"level": "warning", "exc_info": PYTHON})) == []


def test_the_traces_of_two_pods_do_not_mix():
    both = zip(PYTHON.split("\n"), TRACES["panic at cart.go:Cart.Total"].split("\n"), strict=True)
    entries = [Entry(7, line, pod) for pair in both for pod, line in zip("ab", pair, strict=True)]
    assert {one.group for one in errors_in(entries)} == {
        "KeyError at cart.py:total",
        "panic at cart.go:Cart.Total",
    }


def test_a_trace_that_is_cut_anywhere_gives_no_group_that_the_whole_does_not_know():
    for text in TRACES.values():
        lines = ["ERROR request failed", *text.split("\n")]
        known = {"(other)"}.union(*({one.group, *groups_of_halves(one)} for one in errors(*lines)))
        for cut in range(1, len(lines)):
            assert {*groups(*lines[:cut]), *groups(*lines[cut:])} <= known, (cut, text)


def test_a_traceback_of_this_very_python():
    def total():
        return json.loads("{")

    try:
        total()
    except ValueError:
        assert groups(*traceback.format_exc().split("\n")) == [
            "JSONDecodeError at test_groups.py:total"
        ]


@pytest.mark.parametrize(
    ("line", "group"),
    [
        ("2027-01-02T10:00:00Z ERROR order 8812 took 31.5s", "order <*> took <*>"),
        ("[2027-01-02 10:00:00] [error] no route to 10.0.0.7:5432", "no route to <*>"),
        ("\x1b[31mERROR\x1b[0m no user 'ann' in /var/db/a", "no user <*> in <*>"),
        ("E0102 10:00:00.123456       1 sync.go:41] lost the lease", "lost the lease"),
        ("E, [2027-01-02T10:00:00 #7] ERROR -- : can't pay", "can't pay"),
        ("2027/01/02 10:00:00 error reading from cache", "error reading from cache"),
        ("[2027-01-02 10:00:00] prod.ERROR: no cart id=abc", "no cart id=<*>"),
        ('{"level":50,"msg":"no stock","err":{"type":"Gone"}}', "no stock: Gone"),
        ('{"log":{"level":"ERROR"},"message":"no stock for 7"}', "no stock for <*>"),
        ('{"@l":"Fatal","@mt":"no stock"}', "no stock"),
        ('{"level":"error","msg":"no stock","body":"cut he', "no stock"),
        ('{"log":"ERROR no stock\\n","stream":"stderr"}', "no stock"),
        ("2027-01-02T10:00:00.1Z stderr F ERROR no stock", "no stock"),
        ('ts=1 level=error msg="no stock" err="sku 7 is gone" id=x', "no stock: sku <*> is gone"),
        ("ValueError: bad size 7", "ValueError: bad size <*>"),
        ("ERROR job 550e8400-e29b-41d4-a716-446655440000 for user ann", "job <*> for user <*>"),
        ("ERROR Überweisung 7 fehlgeschlagen", "Überweisung <*> fehlgeschlagen"),
    ],
)
def test_errors_without_a_trace(line, group):
    (found,) = errors(line)
    assert found.group == group
    assert all(one in line for one in found.needles[0])


@pytest.mark.parametrize(
    "line",
    [
        "INFO retried after ERROR from upstream",
        '10.0.0.1 - - [02/Jan/2027] "GET /api/ERROR HTTP/1.1" 200',
        '{"level":"info","msg":"ERROR is a word","error":null}',
        '{"level":40,"msg":"slow"}',
        'msg="got ERROR" level=warn',
        "finished with 0 errors",
        "errors=0 served=7",
        "DeprecationWarning: old",
        "    raise ValueError('ERROR')",
        "",
    ],
)
def test_other_lines_are_no_errors(line):
    assert groups(line) == []


def test_a_label_gives_the_level_unless_the_line_has_its_own():
    assert groups("no stock", "INFO fine", labels={"level": "error"}) == ["no stock"]
    assert groups("no error here", labels={"detected_level": "error"}) == []
    assert groups(*PYTHON.split("\n"), labels={"level": "info"}) == ["KeyError at cart.py:total"]


# Made up, and put together here so that no scanner takes them for real.
@pytest.mark.parametrize(
    ("form", "secret"),
    [
        ("login password=%s failed", "swordfish"),
        ("login db_password: %s", "blue,fish"),
        ("wrong password %s for ann", "swordfish"),
        ("the password is %s", "swordfish"),
        ('sent {"apiKey": "%s", "n": 1}', "open sesame"),
        ('sent "{\\"client_secret\\":\\"%s\\"}"', "open sesame"),
        ("sent {'token': '%s'}", "open sesame"),
        ("header Authorization: Digest %s", "swordfish"),
        ("ran mysql -h db -u root -p%s shop", "swordfish"),
        ("ran /usr/bin/mysqldump -p'%s' shop", "open sesame"),
        ("ran ['mysql', '-uroot', '-p%s', 'shop']", "swordfish"),
        ("ran docker login -u ann -p %s", "swordfish"),
        ('ran ["redis-cli","-a","%s","ping"]', "open sesame"),
        ("ran sqlcmd -S db -P %s", "swordfish"),
        ("ran curl -s -u ann:%s https://x.example", "swordfish"),
        ("ran curl --user ann:%s https://x.example", "swordfish"),
        ("ran ['etl', '--db-password', '%s']", "open sesame"),
        ("ran etl --pass %s", "interesting"),
        ("header Cookie: a=b; who=%s", "swordfish"),
        ("sent Bearer %s", "abc.DEF-ghi"),
        ("sent Basic %s", "YWxhZGRpbjpvcGVu"),
        ("cannot reach postgres://shop:%s@db/x", "p@ss/word"),
        ("cannot reach shop:%s@tcp(db)/x", "swordfish"),
        ("GET https://x.example/a?sig=%s&b=1", "swordfish"),
        ("bad %s", "eyJ" + "hbGciOiJub25lIn0.eyJzdWIiOiJhIn0.c2ln"),
        ("no mail to %s", "ann.lee+x@example.com"),
        ("card %s 12 declined", "4111 1111 1111 1111"),
        ("card %s declined", "378282246310005"),
        ("denied for %s", "AKIA" + "IOSFODNNEXAMPLEX"),
        ("denied for %s", "sk_" + "live_abcdefghijkl"),
        ("denied for %s", "wJalrXUtnFEMI/KxMDENG/bPxRfiCYEXAMPLEKEY"),
        ("denied for %s", "9f86d081884c7d659a2feaa0c55ad015"),
        ("bad -----BEGIN RSA PRIVATE KEY----- %s", "MIIEow"),
    ],
)
def test_neither_a_name_nor_a_sample_has_a_secret(form, secret):
    message = form % secret
    for line in (f"ERROR {message}", json.dumps({"level": "error", "msg": message})):
        (found,) = errors(line)
        for text in (found.group, found.sample, *found.needles[0]):
            assert not any(part in text for part in re.findall(r"\w{4,}", secret)), text
        assert message.split()[0] in found.sample


def test_a_sample_keeps_what_helps():
    line = "ERROR password authentication failed for order 8812 at 10.0.0.7: token expired"
    assert errors(line)[0].sample == line
    assert (
        masking.sample("NullPointerException at AbstractAutowireCapableBeanFactory").count("[") == 0
    )


@pytest.mark.parametrize(
    "line", ["ran mkdir -p data", "mysql -P 3306 --port 3306", "ssh -p 22 db", "etl --key --dry"]
)
def test_an_option_that_takes_no_secret_stays(line):
    assert masking.sample(line) == line


def test_any_text_gives_a_short_printable_name_and_sample():
    chance = random.Random(0)
    pieces = [*string.punctuation, *"\n\t \x00\x1b\ud800é9a", "ERROR ", "  at ", "token", ":in `"]
    pieces += [line for text in TRACES.values() for line in text.splitlines(keepends=True)]
    lines = ["".join(chance.choices(pieces, k=chance.randint(1, 40))) for _ in range(1500)]
    lines += [f"ERROR {piece * 20_000}" for piece in pieces[:45]] + ['{"a":' * 20_000]
    found = errors_in(Entry(at, line) for at, line in enumerate(lines))
    assert len(found) > 100
    for one in found:
        assert 0 < len(one.group) <= 120
        assert len(one.sample) <= 400
        assert (one.group + one.sample).isprintable()
