//! The rights that a deployment needs on a cluster with ACLs.

use std::collections::BTreeSet;

use serde::Serialize;
use tidemark_schema::Topology;

use super::topics_of;
use crate::clients::READER_GROUP;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Acl {
    /// `topic`, `group` or `transactional-id`.
    pub resource: &'static str,
    /// `literal` or `prefixed`.
    pub pattern: &'static str,
    pub name: String,
    pub operations: &'static [&'static str],
}

impl Acl {
    /// The ACLs that these pipelines need at least, once their topics exist.
    pub fn needed_by(pipelines: &[Topology], prefix: &str) -> BTreeSet<Self> {
        let mut acls = BTreeSet::new();
        let mut allow = |resource, pattern, name, operations| acls.insert(Self { resource, pattern, name, operations });
        for topic in topics_of(pipelines) {
            allow("topic", "literal", format!("{prefix}{}", topic.name), &["Read", "Write", "DescribeConfigs"]);
        }
        allow("group", "literal", format!("{prefix}{READER_GROUP}"), &["Read"]);
        allow("transactional-id", "prefixed", format!("{prefix}tidemark."), &["Write"]);
        for pipeline in pipelines {
            let pipeline_prefix = format!("{}.", pipeline.name);
            allow("group", "prefixed", format!("{prefix}{pipeline_prefix}"), &["Read"]);
            allow("transactional-id", "prefixed", format!("{prefix}{pipeline_prefix}"), &["Write"]);
            // Groups are named after the topic that they read, so a topic with a name of the user's own needs a rule
            // too.
            for table in pipeline.tables().filter(|table| !table.topic.name.starts_with(&pipeline_prefix)) {
                allow("group", "prefixed", format!("{prefix}{}.", table.topic.name), &["Read"]);
            }
            // The topics of `kafka` sources in this same cluster. They are somebody else's, so they have no prefix.
            for source in pipeline.sources.iter().filter(|source| source.brokers.is_none()) {
                allow("topic", "literal", source.name.clone(), &["Read"]);
                if let Some(group) = &source.group {
                    allow("group", "literal", group.clone(), &["Read"]);
                }
            }
        }
        acls
    }
}
