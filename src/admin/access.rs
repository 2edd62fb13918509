//! Who may use the ADMIN listener.

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

use super::failure::Failure;
use crate::config::Endpoint;

/// The only route that accepts an SMPP user's own login. `api::serve` checks that password.
pub const USERS_ROUTE: &str = "/v1/confirm";

pub enum Credentials {
    None,
    Bearer(Vec<u8>),
    Basic { user: String, password: Vec<u8> },
}

pub fn credentials(request: &Request) -> Credentials {
    let authorization =
        request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
    match authorization.and_then(|it| it.split_once(' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer") => {
            Credentials::Bearer(token.into())
        }
        Some((scheme, login)) if scheme.eq_ignore_ascii_case("Basic") => {
            let login = BASE64_STANDARD.decode(login).unwrap_or_default();
            let mut halves = login.splitn(2, |&byte| byte == b':');
            let user = String::from_utf8_lossy(halves.next().unwrap_or_default()).into();
            Credentials::Basic { user, password: halves.next().unwrap_or_default().into() }
        }
        _ => Credentials::None,
    }
}

pub const CHALLENGE: &str = "Basic realm=\"emgd\"";

/// Returns the error response if the request is not authorised, or None if it may be served.
pub fn refusal(token: Option<&String>, request: &Request) -> Option<Response> {
    let (path, headers) = (request.uri().path(), request.headers());
    let value = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
    // Load balancers check health without a token, and these two routes reveal nothing else.
    if matches!(path, "/healthz" | "/readyz") {
        return None;
    }
    let is_api = path == "/v1" || path.starts_with("/v1/");
    let changes = is_api && !request.method().is_safe();
    let is_users = changes && path == USERS_ROUTE;
    let is_token = |given: &[u8]| token.is_some_and(|token| given.ct_eq(token.as_bytes()).into());
    let (status, cause) = match credentials(request) {
        Credentials::Bearer(given) if is_token(&given) => return None,
        Credentials::Basic { .. } if is_users => return None,
        _ if is_users => {
            (StatusCode::UNAUTHORIZED, "the user's name and password are needed, as HTTP Basic")
        }
        // The token as a Basic password allows only reading. A browser resends that password by
        // itself, even for a request forged by another site's page.
        Credentials::Basic { password, .. } if is_token(&password) && !changes => return None,
        _ if token.is_some() && changes => {
            (StatusCode::UNAUTHORIZED, "ADMIN_TOKEN is needed, as a bearer token")
        }
        _ if token.is_some() => (StatusCode::UNAUTHORIZED, "ADMIN_TOKEN is needed"),
        _ if changes => {
            (StatusCode::FORBIDDEN, "changes need ADMIN_TOKEN, and server.cfg sets none")
        }
        // Against DNS rebinding: another site could read our pages by pointing its host name at
        // 127.0.0.1. A browser always sends a Host, so a request without that header is safe.
        _ if headers.contains_key(header::HOST) && !is_loopback(value(header::HOST)) => {
            (StatusCode::FORBIDDEN, "without ADMIN_TOKEN, the Host must be loopback")
        }
        _ => return None,
    };
    let scheme = if changes && !is_users { "Bearer realm=\"emgd\"" } else { CHALLENGE };
    let challenge =
        (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, scheme)]);
    Some(match is_api {
        true => (challenge, Failure(status, cause.into())).into_response(),
        false => (status, challenge, format!("{cause}\n")).into_response(),
    })
}

fn is_loopback(host: &str) -> bool {
    Endpoint::parse(host)
        .or_else(|_| Endpoint::parse(&format!("{host}:80")))
        .is_ok_and(|endpoint| endpoint.is_loopback())
}
