//! An API error: an HTTP status, and a message that is sent as JSON.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::operations::Malformed;
use crate::core::{Missing, Unavailable};
use crate::storage::StoreError;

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
