//! The HTTP API. tests/interop holds it against its OpenAPI description.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::support::*;

const TOKEN: &str = "Authorization: Bearer s3cret\r\n";

fn with_token() -> Setup {
    setup().general("ADMIN=HOST:12780 ADMIN_TOKEN=s3cret")
}

fn get(gateway: &Gateway, path: &str) -> (u16, Value) {
    let (status, body) = http_get(gateway, path, TOKEN);
    (status, serde_json::from_str(&body).unwrap())
}

#[test]
fn it_does_what_the_commands_do() {
    let gateway = with_token().throttle_in("one", "KEYS=DESTADDR LIMIT=1 TIMESPAN=1H").start();
    let post = |path: &str, body: Value| {
        let (status, answer) = http_post(&gateway, path, TOKEN, &body.to_string());
        assert_eq!(status, 200, "{answer}");
        answer
    };
    let mut alice = gateway.bind("alice");
    let block = post("/v1/block", json!({"to": "47*", "for": "1H", "reason": "fraud"}));
    assert_eq!(
        alice.statuses(["471", "461", "461"].map(|to| sm(to, ""))),
        [SUBMIT_FAILED, 0, THROTTLED]
    );
    assert_eq!(get(&gateway, "/v1/overrides").1["items"], gateway.json("overrides"));
    assert_eq!(
        get(&gateway, "/v1/report?by=user,day").1["items"],
        gateway.json("report --by user,day")
    );
    assert_eq!(get(&gateway, "/v1/trace?to=%2B471").1["items"], gateway.json("trace --to 471"));
    assert_eq!(
        get(&gateway, "/v1/explain?user=alice&to=461").1["policies"][0]["verdict"],
        "reject"
    );

    post("/v1/lift", json!({"id": block["id"]}));
    post("/v1/reset", json!({"policy": "one", "to": "461"}));
    assert_eq!(alice.statuses(["471", "461"].map(|to| sm(to, ""))), [0, 0]);
    assert_eq!(post("/v1/queue/cancel", json!({"to": "46"}))["cancelled"], 2);
    assert_eq!(post("/v1/reload", json!({}))["lines"], json!(["Nothing has changed"]));
}

#[test]
fn a_list_comes_in_pages() {
    let gateway = with_token().start();
    gateway.bind("alice").submit_all(numbered("1", 5));
    let (mut ids, mut next) = (Vec::new(), Some(0));
    while let Some(after) = next {
        let (_, page) = get(&gateway, &format!("/v1/queue?limit=2&after={after}"));
        ids.push(
            page["items"].as_array().unwrap().iter().map(|it| it["id"].clone()).collect::<Value>(),
        );
        next = page["next"].as_u64();
    }
    assert_eq!(Value::from(ids), json!([[1, 2], [3, 4], [5]]));
}

#[test]
fn a_change_always_needs_the_token_as_a_bearer_token() {
    let gateway = with_token().start();
    let block = |headers| http_post(&gateway, "/v1/block", headers, r#"{"to": "1"}"#).0;
    // "admin:s3cret", as a browser would send it by itself.
    let basic = "Authorization: Basic YWRtaW46czNjcmV0\r\n";
    assert_eq!([block(""), block("Authorization: Bearer guess\r\n"), block(basic)], [401; 3]);
    assert_eq!(
        [http_get(&gateway, "/v1/status", "").0, http_get(&gateway, "/v1/status", basic).0],
        [401, 200]
    );
    gateway.reload(&setup().general("ADMIN=HOST:12780"));
    assert_eq!([block(""), block(TOKEN), http_get(&gateway, "/v1/status", "").0], [403, 403, 200]);
    assert_eq!(gateway.json("overrides"), json!([]));
}

#[test]
fn an_error_is_json_and_names_its_cause() {
    let gateway = with_token().start();
    let post = |path, body| http_post(&gateway, path, TOKEN, body);
    for ((status, answer), expected, cause) in [
        (post("/v1/block", "{"), 400, "JSON"),
        (post("/v1/block", r#"{"too": "1"}"#), 400, "too"),
        (post("/v1/block", r#"{"to": "1", "for": "soon"}"#), 400, "soon"),
        (post("/v1/pause", r#"{"connector": "ou"}"#), 409, "did you mean out"),
        (post("/v1/lift", r#"{"id": 7}"#), 404, "7"),
        (post("/v1/status", "{}"), 405, "GET"),
        (get(&gateway, "/v1/nothing"), 404, "openapi.json"),
        (get(&gateway, "/v1/report?since=monday"), 400, "since"),
        (get(&gateway, &format!("/v1/trace?to={}", "1".repeat(9000))), 414, "8192"),
    ] {
        assert_eq!(status, expected, "{answer}");
        assert_has(answer["error"].as_str().unwrap(), &[cause]);
    }
}

#[test]
fn a_body_past_the_size_is_refused_before_it_is_sent() {
    let gateway = with_token().start();
    let mut stream = std::net::TcpStream::connect(gateway.address(12780)).unwrap();
    write!(stream, "POST /v1/block HTTP/1.1\r\nHost: x\r\n{TOKEN}Content-Length: 65537\r\n\r\n")
        .unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    assert_has(&response, &["413", "at most 65536 bytes"]);
}
