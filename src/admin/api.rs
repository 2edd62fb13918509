//! The operations over HTTP, under `/v1/`. Every response but an export is JSON, including errors.

use std::net::SocketAddr;

use axum::Json;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use serde_json::{Value, json};

use super::access::{self, Credentials};
use super::export::{self, Pieces};
use super::failure::Failure;
use super::openapi::{self, MAX_BODY, MAX_URL};
use super::operations::{self, AdminContext};

/// `access::refusal` has already checked ADMIN_TOKEN. An SMPP user's login is checked here.
pub async fn serve(
    State(context): State<AdminContext>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    request: Request,
) -> Result<Response, Failure> {
    let url = request.uri().clone();
    if url.path_and_query().is_some_and(|it| it.as_str().len() > MAX_URL) {
        return Err(Failure(
            StatusCode::URI_TOO_LONG,
            format!("a URL has at most {MAX_URL} bytes"),
        ));
    }
    let path = url.path().trim_start_matches("/v1").trim_matches('/');
    let entry = operations::find(path);
    if entry.is_none() && !matches!(path, "" | "openapi.json" | export::PATH) {
        return Err(Failure(
            StatusCode::NOT_FOUND,
            "there is no such route; see /v1/openapi.json".into(),
        ));
    }
    let method = if entry.is_some_and(|entry| entry.changes) { "POST" } else { "GET" };
    if request.method() != method && (request.method(), method) != (&Method::HEAD, "GET") {
        let allow = [(header::ALLOW, HeaderValue::from_static(method))];
        return Ok((allow, Failure(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}")))
            .into_response());
    }
    if path == export::PATH {
        return export(context, url.query().unwrap_or("")).await;
    }
    let Some(entry) = entry else { return Ok(Json(&*openapi::DESCRIPTION).into_response()) };
    let mut login = None;
    if let Credentials::Basic { user, password } = access::credentials(&request)
        && entry.changes
    {
        login = context.handle.login(from.ip().to_canonical(), user, &password).await?;
        if login.is_none() {
            let failure = Failure(StatusCode::UNAUTHORIZED, "wrong name or password".into());
            return Ok(([(header::WWW_AUTHENTICATE, access::CHALLENGE)], failure).into_response());
        }
    }
    let mut json = match url.query() {
        Some(_) if entry.changes => return Err(malformed("this takes a JSON body, and no query")),
        None if entry.changes => body(request).await?,
        query => openapi::read_query(path, query.unwrap_or("")).map_err(malformed)?,
    };
    if let Some(user) = login {
        let name = user.split_once('/').map_or(&*user, |(_, name)| name);
        if !json["user"].is_null() && json["user"] != name && json["user"] != user {
            return Err(Failure(
                StatusCode::FORBIDDEN,
                "a user can confirm only their own messages".into(),
            ));
        }
        json["user"] = user.into();
    }
    // Run in a separate task, so that a client's disconnect cannot cancel a change halfway.
    let answer = tokio::spawn((entry.run)(context, json)).await.map_err(anyhow::Error::new)??;
    Ok(Json(answer).into_response())
}

/// An error in mid-stream ends the response without its last chunk, which HTTP clients report.
async fn export(context: AdminContext, query: &str) -> Result<Response, Failure> {
    let request =
        openapi::read_query(export::PATH, query).and_then(export::parse).map_err(malformed)?;
    let content_type = [(header::CONTENT_TYPE, request.format.content_type())];
    let Pieces { warnings, pieces } = request.start(context).await?;
    let warnings = warnings
        .iter()
        .map(|warning| (openapi::WARNING_HEADER, warning.escape_default().to_string()));
    Ok((content_type, AppendHeaders(warnings), Body::from_stream(pieces.into_stream()))
        .into_response())
}

fn malformed(cause: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, cause.to_string())
}

/// Reads the JSON body. If Content-Length is too large, the body is refused without being read.
async fn body(request: Request) -> Result<Value, Failure> {
    let too_long =
        || Failure(StatusCode::PAYLOAD_TOO_LARGE, format!("a body has at most {MAX_BODY} bytes"));
    let length = request.headers().get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok());
    if length.and_then(|it| it.parse::<u64>().ok()).is_some_and(|it| it > MAX_BODY as u64) {
        return Err(too_long());
    }
    let bytes =
        axum::body::to_bytes(request.into_body(), MAX_BODY).await.map_err(|_| too_long())?;
    if bytes.is_empty() {
        return Ok(json!({}));
    }
    let object = serde_json::from_slice(&bytes).map(Value::Object);
    let mut object = object
        .map_err(|error| malformed(format_args!("the body is not a JSON object: {error}")))?;
    make_whole(&mut object);
    Ok(object)
}

/// Turns numbers such as 7.0 into 7. JSON Schema counts them as integers, but serde does not.
fn make_whole(json: &mut Value) {
    match json {
        Value::Array(values) => values.iter_mut().for_each(make_whole),
        Value::Object(fields) => fields.values_mut().for_each(make_whole),
        _ => {
            let float = json.as_f64().filter(|_| json.is_f64());
            if let Some(whole) =
                float.filter(|it| it.fract() == 0.0 && (0.0..u64::MAX as f64).contains(it))
            {
                *json = (whole as u64).into();
            }
        }
    }
}
