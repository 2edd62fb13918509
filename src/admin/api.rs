//! The operations over HTTP, under `/v1/`. Every answer is JSON, also an error.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::openapi::{self, MAX_BODY, MAX_URL};
use super::operations::{self, Desk, Malformed};
use crate::core::{Missing, Unavailable};
use crate::spool::StoreError;

pub struct Failure(pub StatusCode, pub String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Failure {
        let status = if error.is::<Malformed>() {
            StatusCode::BAD_REQUEST
        } else if error.is::<Missing>() {
            StatusCode::NOT_FOUND
        } else if error.is::<Unavailable>()
            || error.is::<StoreError>()
            || error.is::<redis::RedisError>()
        {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::CONFLICT
        };
        Failure(status, format!("{error:#}"))
    }
}

/// The caller has checked the token.
pub async fn serve(State(desk): State<Desk>, request: Request) -> Result<Response, Failure> {
    let url = request.uri().clone();
    if url.path_and_query().is_some_and(|it| it.as_str().len() > MAX_URL) {
        return Err(Failure(
            StatusCode::URI_TOO_LONG,
            format!("a URL has at most {MAX_URL} bytes"),
        ));
    }
    let path = url.path().trim_start_matches("/v1").trim_matches('/');
    let entry = operations::find(path);
    if entry.is_none() && !matches!(path, "" | "openapi.json") {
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
    let Some(entry) = entry else { return Ok(Json(&*openapi::DESCRIPTION).into_response()) };
    let json = match url.query() {
        Some(_) if entry.changes => return Err(malformed("this takes a JSON body, and no query")),
        None if entry.changes => body(request).await?,
        query => openapi::read_query(path, query.unwrap_or("")).map_err(malformed)?,
    };
    // A change that has begun is finished, although the client may leave.
    let answer = tokio::spawn((entry.run)(desk, json)).await.map_err(anyhow::Error::new)??;
    Ok(Json(answer).into_response())
}

fn malformed(cause: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, cause.to_string())
}

/// A body that is said to be too long is refused before any of it is read.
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

/// To JSON Schema, 7.0 is an integer too.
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
