//! The files that are made from others. `UPDATE_SCHEMAS=1 scripts/test generated` writes them anew.

use std::process::Command;

use serde_json::Value;
use tidemark_config::{Pipeline, spec};
use tidemark_formats::AvroSchema;

use crate::harness::{Ran, repository};

#[track_caller]
fn assert_has(file: &str, text: &str) {
    let path = repository().join(file);
    if std::env::var_os("UPDATE_SCHEMAS").is_some() {
        std::fs::write(&path, text).unwrap();
    }
    assert!(std::fs::read_to_string(path).is_ok_and(|stored| stored == text), "{file} is out of date");
}

#[track_caller]
fn assert_current(file: &str, schema: &Value) {
    assert_has(&format!("schemas/{file}"), &format!("{schema:#}\n"));
}

#[test]
fn the_alert_rules_for_kubernetes_are_current() {
    let rules = std::fs::read_to_string(repository().join("monitoring/prometheus/rules.yml")).unwrap();
    let indented: String = rules.lines().map(|line| format!("{}\n", format!("  {line}").trim_end())).collect();
    let head = "# Generated from monitoring/prometheus/rules.yml by `UPDATE_SCHEMAS=1 scripts/test generated`.\n\
                apiVersion: monitoring.coreos.com/v1\nkind: PrometheusRule\nmetadata: {name: tidemark}\nspec:\n";
    assert_has("k8s/overlays/production/rules.yaml", &format!("{head}{indented}"));
}

#[test]
fn the_json_schema_of_the_pipeline_file_is_current() {
    assert_current("pipeline.schema.json", spec::json_schema().as_value());
}

#[test]
fn the_openapi_description_is_current() {
    let mut api = tidemark_ingest::openapi();
    tidemark_console::describe(&mut api);
    assert_current("openapi.json", &api);
}

#[test]
fn the_avro_schemas_of_the_examples_are_current() {
    for example in std::fs::read_dir(repository().join("examples")).unwrap() {
        for stream in Pipeline::load(&example.unwrap().path()).unwrap().streams {
            let schema = serde_json::from_str(&AvroSchema::of(&stream.table).unwrap().schema).unwrap();
            assert_current(&format!("{}.avsc", stream.table), &schema);
        }
    }
}

/// `test = false` spares a crate without tests its test binary, and would silently drop the first test that it gets.
#[test]
fn no_crate_with_tests_has_them_turned_off() {
    let layers = ["shared/core", "shared/engine", "shared/connectors", "shared/app", "services"];
    let crates = layers.map(|folder| std::fs::read_dir(repository().join(folder)).unwrap());
    for folder in crates.into_iter().flatten().map(|entry| entry.unwrap().path()) {
        let manifest = std::fs::read_to_string(folder.join("Cargo.toml")).unwrap();
        let found = Ran::of(Command::new("grep").args(["-rlF", "#[cfg(test)]"]).arg(folder.join("src"))).out;
        assert!(found.is_empty() || !manifest.contains("\ntest = false"), "these are never run: {found}");
    }
}
