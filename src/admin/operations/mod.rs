//! What an operator can ask of a running daemon. Each request is one type, from which come the
//! command's options, the JSON under `/v1/` and its OpenAPI description.

mod archive;
mod confirm;
mod context;
mod keys;
mod overrides;
mod queue;
mod values;

use std::pin::Pin;

pub use archive::{Report, Trace};
pub use confirm::Confirm;
use context::Status;
pub use context::{AdminContext, Operation, Reload, ReloadRequest};
pub use keys::{Explain, Reset};
pub use overrides::{Added, Allow, Block, Lift, Overrides, Pause};
pub use queue::{Cancel, Queue};
use schemars::{Schema, SchemaGenerator};
use serde_json::Value;
pub use values::{Day, Limit, Words, days};

/// The error for a request that does not match its schema.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

type Answering = Pin<Box<dyn Future<Output = anyhow::Result<Value>> + Send>>;

/// An operation with its types erased: `run` takes and returns JSON.
pub struct Entry {
    pub path: &'static str,
    pub changes: bool,
    pub request: fn(&mut SchemaGenerator) -> Schema,
    pub answer: fn(&mut SchemaGenerator) -> Schema,
    pub run: fn(AdminContext, Value) -> Answering,
}

const fn entry<O: Operation>() -> Entry {
    Entry {
        path: O::PATH,
        changes: O::CHANGES,
        request: O::json_schema,
        answer: SchemaGenerator::subschema_for::<O::Answer>,
        run: |context, json| {
            Box::pin(async move {
                let request: O = serde_path_to_error::deserialize(json).map_err(|error| {
                    Malformed(error.to_string().trim_start_matches(".: ").into())
                })?;
                Ok(serde_json::to_value(request.run(context).await?)?)
            })
        },
    }
}

pub static ALL: &[Entry] = &[
    entry::<Status>(),
    entry::<Explain>(),
    entry::<Trace>(),
    entry::<Report>(),
    entry::<Queue>(),
    entry::<Overrides>(),
    entry::<Block>(),
    entry::<Allow>(),
    entry::<Pause>(),
    entry::<Lift>(),
    entry::<Cancel>(),
    entry::<Reset>(),
    entry::<Reload>(),
    entry::<Confirm>(),
];

pub fn find(path: &str) -> Option<&'static Entry> {
    ALL.iter().find(|entry| entry.path == path)
}
