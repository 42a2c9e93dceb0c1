use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::answer::{Form, TRUNCATED};
use crate::query::Query;

/// Adds the console's routes to an OpenAPI 3.1 description that has the schema `Problem`.
pub fn describe(api: &mut Value) {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let query = settings.into_generator().subschema_for::<Query>();
    let problem = |meaning| {
        let schema = json!({"$ref": "#/components/schemas/Problem"});
        json!({"description": meaning, "content": {"application/problem+json": {"schema": schema}}})
    };
    let column = json!({"type": "object", "properties": {"name": {"type": "string"}, "type": {"type": "string"}}});
    let result = json!({"type": "object", "properties": {
        "columns": {"type": "array", "items": column},
        "rows": {"type": "array", "items": {"type": "object"}},
        "truncated": {"type": "boolean"},
    }});
    api["paths"]["/v1/query"] = json!({"post": {
        "summary": "Run read-only SQL over the tables of the lake that the key may read.",
        "requestBody": {"required": true, "content": {"application/json": {"schema": query}}},
        "responses": {
            "200": {
                "description": "The result.",
                "headers": {TRUNCATED: {"description": "Whether `limit` has cut it off.", "schema": {"type": "boolean"}}},
                "content": {Form::Json.media_type(): {"schema": result}, Form::Csv.media_type(): {}, Form::Arrow.media_type(): {}},
            },
            "400": problem("The request or its SQL is wrong, or it names a table that the key may not read."),
            "401": problem("The API key is missing or wrong."),
            "403": problem("The key may read no pipeline, or the request comes from another site's page."),
            "413": problem("The request is over 64 KiB."),
            "422": problem("The query or its result is over the caps on memory or rows."),
            "429": problem("Too many requests, or too many queries under way."),
            "503": problem("The lake cannot be read."),
            "504": problem("The query took longer than its deadline."),
        },
    }});
}
