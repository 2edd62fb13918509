//! The OpenAPI description of `/v1/`, made from the operations' own types.

use std::sync::LazyLock;

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::access::USERS_ROUTE;
use super::export::{self, Export, Format};
use super::operations::{self, Entry};
use crate::history::export::Row;

/// The most bytes in a request's body, and in its path and query.
pub const MAX_BODY: usize = 64 << 10;
pub const MAX_URL: usize = 8 << 10;

/// An export has one of these for each node that it lacks.
pub const WARNING_HEADER: &str = "emgd-warning";

const FAILURES: [(&str, &str); 8] = [
    ("400", "The request is not as described here."),
    ("401", "ADMIN_TOKEN is missing or wrong."),
    ("403", "No ADMIN_TOKEN is set, so nothing can be changed, and only loopback can read."),
    ("404", "There is no such message or override."),
    ("409", "It cannot be done as things stand, or as it is asked."),
    ("413", "The body is over 64 KiB."),
    ("414", "The path and the query are over 8 KiB."),
    ("503", "The store or Redis has failed, or emgd is stopping."),
];

pub static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let path = |entry: &Entry| {
        let method = if entry.changes { "post" } else { "get" };
        let answer = json!({"description": "Done.", "content": content((entry.answer)(&mut generator).into())});
        let operation =
            operation(entry.path, entry.changes, (entry.request)(&mut generator), answer);
        (format!("/v1/{}", entry.path), json!({ method: operation }))
    };
    let mut paths: Map<String, Value> = operations::ALL.iter().map(path).collect();
    paths.insert(format!("/v1/{}", export::PATH), json!({"get": export_operation(&mut generator)}));
    let mut schemas = generator.take_definitions(true);
    let error = json!({"error": {"type": "string"}});
    schemas.insert(
        "Error".into(),
        json!({"type": "object", "properties": error, "required": ["error"]}),
    );
    json!({
        "openapi": "3.1.0",
        "info": {"title": "emgd", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": "ADMIN_TOKEN"},
                "login": {"type": "http", "scheme": "basic", "description": "A user's name and password"}},
        },
    })
});

fn content(schema: Value) -> Value {
    json!({"application/json": {"schema": schema}})
}

fn export_operation(generator: &mut SchemaGenerator) -> Value {
    let answer = json!({
        "description": "A row for each message.",
        "headers": {WARNING_HEADER: {"description": "A node that could not be asked.", "schema": {"type": "string"}}},
        "content": {
            Format::Csv.content_type(): {"schema": {"type": "string"}},
            Format::Json.content_type(): {"schema": {"type": "string", "contentSchema": generator.subschema_for::<Row>()}},
        },
    });
    operation(export::PATH, false, Export::json_schema(generator), answer)
}

fn operation(path: &str, changes: bool, mut request: Schema, answer: Value) -> Value {
    let error = content(json!({"$ref": "#/components/schemas/Error"}));
    let mut responses: Map<String, Value> = FAILURES
        .iter()
        .map(|(code, words)| (code.to_string(), json!({"description": words, "content": error})))
        .collect();
    responses.insert("200".into(), answer);
    RecursiveTransform(state_maximum).transform(&mut request);
    let request = Value::from(request);
    let mut operation = json!({
        "operationId": path.replace('/', "-"),
        "summary": request["description"].as_str().and_then(|text| text.lines().next()),
        "security": [{"token": []}],
        "responses": responses,
    });
    if format!("/v1/{path}") == USERS_ROUTE {
        operation["security"] = json!([{"login": []}, {"token": []}]);
    }
    if changes {
        operation["requestBody"] =
            json!({"required": request.get("required").is_some(), "content": content(request)});
    } else {
        operation["parameters"] = parameters(&request);
    }
    operation
}

fn state_maximum(schema: &mut Schema) {
    if schema.get("format").is_some_and(|format| format == "uint64") {
        schema.insert("maximum".into(), u64::MAX.into());
    }
}

fn parameters(request: &Value) -> Value {
    let parameter = |(name, schema): (&String, &Value)| {
        // A query has no null, only absent parameters, so drop "null" from the allowed types.
        let mut schema = schema.clone();
        if let Value::Array(types) = &schema["type"] {
            schema["type"] = types[0].clone();
        }
        let is_required =
            request["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
        let mut parameter = json!({"name": name, "in": "query", "required": is_required});
        if let Some(description) = schema.as_object_mut().and_then(|it| it.remove("description")) {
            parameter["description"] = description;
        }
        parameter["schema"] = schema;
        parameter
    };
    request["properties"].as_object().into_iter().flatten().map(parameter).collect()
}

/// Converts a query string into the operation's JSON request. The OpenAPI description says which
/// parameters are numbers, since a query has only text.
pub fn read_query(path: &str, query: &str) -> Result<Value, String> {
    let parameters = &DESCRIPTION["paths"][format!("/v1/{path}")]["get"]["parameters"];
    let parameters = || parameters.as_array().into_iter().flatten();
    let mut request = Map::new();
    for (name, text) in form_urlencoded::parse(query.as_bytes()) {
        let parameter = parameters().find(|it| it["name"] == *name);
        let schema = &parameter.ok_or_else(|| format!("there is no parameter {name:?}"))?["schema"];
        let value = match schema.get("items").unwrap_or(schema)["type"].as_str() {
            Some("integer") => {
                text.parse::<u64>().map_err(|_| format!("{name}: expected a whole number"))?.into()
            }
            _ => Value::from(text),
        };
        match (request.get_mut(&*name), schema.get("items")) {
            (Some(Value::Array(values)), _) => values.push(value),
            (Some(_), _) => return Err(format!("{name} is given twice")),
            (None, Some(_)) => drop(request.insert(name.into(), json!([value]))),
            (None, None) => drop(request.insert(name.into(), value)),
        }
    }
    let is_given = |parameter: &&Value| request.keys().any(|name| parameter["name"] == *name);
    match parameters().filter(|it| it["required"] == true).find(|it| !is_given(it)) {
        Some(missing) => Err(format!("the parameter {} is needed", missing["name"])),
        None => Ok(request.into()),
    }
}
