//! The OpenAPI description of ingest's routes, and of those that every service has.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use tidemark_http::Problem;
use tidemark_schema::Receipt;

/// The HTTP interface, as OpenAPI 3.1.
pub fn openapi() -> Value {
    let mut schemas = SchemaSettings::draft2020_12()
        .for_serialize()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let receipt_schema = schemas.subschema_for::<Receipt>();
    let problem_schema = schemas.subschema_for::<Problem>();
    let receipt = |text| json!({"description": text, "content": {"application/json": {"schema": receipt_schema}}});
    let problem =
        |text| json!({"description": text, "content": {"application/problem+json": {"schema": problem_schema}}});
    let parameter =
        |name, place| json!({"name": name, "in": place, "required": place == "path", "schema": {"type": "string"}});
    let keyless_route =
        |summary, responses| json!({"get": {"summary": summary, "security": [], "responses": responses}});
    let registry_route = |summary, names: &[_]| {
        json!({"get": {
            "summary": summary,
            "parameters": Vec::from_iter(names.iter().map(|name| parameter(*name, "path"))),
            "responses": {"200": {"description": "As Confluent's schema registry answers."}, "404": {"description": "There is none that the key may read."}},
        }})
    };
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Tidemark", "version": "1"},
        "security": [{"bearer": []}, {"header": []}, {}],
        "paths": {
            "/v1/ingest/{pipeline}/{stream}": {"post": {
                "summary": "Load a file, whose format is told by its content. The answer comes once its rows are durable.",
                "parameters": [
                    parameter("pipeline", "path"), parameter("stream", "path"),
                    parameter("Idempotency-Key", "header"), parameter("X-File-Name", "header"),
                    {"name": "as", "in": "query", "schema": {"enum": ["file", "replay"]},
                     "description": "A file is loaded only if its content has not been. A replay is of rejects."},
                    {"name": "force", "in": "query", "schema": {"type": "boolean"}, "description": "Load a file again."},
                ],
                "requestBody": {"required": true, "content": {
                    "*/*": {},
                    "multipart/form-data": {"schema": {"type": "object", "properties": {"file": {"contentMediaType": "application/octet-stream"}}}},
                }},
                "responses": {
                    "200": receipt("The load was taken."),
                    "400": problem("The body is empty, or the request is malformed."),
                    "401": problem("The API key is missing or wrong."),
                    "403": problem("The key has no right to this pipeline, or the request comes from another site's page."),
                    "404": problem("There is no such pipeline or stream."),
                    "408": problem("The body stopped arriving, or came too slowly."),
                    "409": problem("The Idempotency-Key was used with another body."),
                    "413": problem("The body is too large, as sent or unpacked."),
                    "422": receipt("The load was refused, or every row was rejected."),
                    "429": problem("Too many requests, or too many loads under way."),
                    "503": problem("Kafka cannot be reached."),
                },
            }},
            "/v1/loads/{id}": {"get": {
                "summary": "The receipt of an earlier load.",
                "parameters": [parameter("id", "path")],
                "responses": {
                    "200": receipt("The receipt."),
                    "401": problem("The API key is missing or wrong."),
                    "403": problem("The key has no right to this pipeline, or the request comes from another site's page."),
                    "404": problem("There is no such load."),
                    "503": problem("The catalog cannot be reached."),
                },
            }},
            "/schemas/ids/{id}": registry_route("The Avro schema that a message's id stands for.", &["id"]),
            "/subjects": registry_route("TOPIC-value for each topic in Avro.", &[]),
            "/subjects/{subject}/versions": registry_route("The numbers of a topic's schemas.", &["subject"]),
            "/subjects/{subject}/versions/{version}": registry_route("One of them, or the `latest`.", &["subject", "version"]),
            "/healthz": keyless_route("Whether the process is alive.", json!({"200": {"description": "It is."}})),
            "/readyz": keyless_route("Whether every part of the process can do its work.", json!({
                "200": {"description": "They can."}, "503": {"description": "The body names the parts that cannot, and why."},
            })),
            "/metrics": keyless_route("Metrics for Prometheus.", json!({"200": {"description": "The text format."}})),
        },
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "header": {"type": "apiKey", "in": "header", "name": "X-API-Key"},
            },
        },
    })
}
