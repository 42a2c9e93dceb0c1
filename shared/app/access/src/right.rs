//! The rights that a key can have, and their text form.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Ingest,
    Read,
    /// Includes `Ingest` and `Read`.
    Admin,
    /// Membership of a group. Its grant has the group's name in place of a pipeline's.
    Group,
}

/// A right, written `ingest:shop` for one pipeline and `ingest` for all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub right: Right,
    /// `None` for every pipeline. For [`Right::Group`], the group's name.
    pub pipeline: Option<String>,
}

impl Right {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ingest => "ingest",
            Self::Read => "read",
            Self::Admin => "admin",
            Self::Group => "group",
        }
    }
}

impl Grant {
    pub(crate) fn covers(&self, right: Right, pipeline: &str) -> bool {
        let has_right = self.right == right || (self.right == Right::Admin && right != Right::Group);
        has_right && self.pipeline.as_ref().is_none_or(|granted| granted == pipeline)
    }
}

impl FromStr for Grant {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (right, pipeline) = match text.split_once(':') {
            Some((right, pipeline)) => (right, Some(pipeline)),
            None => (text, None),
        };
        let rights = [Right::Ingest, Right::Read, Right::Admin, Right::Group];
        let right = rights.into_iter().find(|known| known.as_str() == right);
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c))
        };
        match right {
            // Only `group` cannot stand without a name.
            Some(right) if pipeline.map_or(right != Right::Group, is_name) => {
                Ok(Self { right, pipeline: pipeline.map(str::to_owned) })
            }
            _ => Err(
                "a right is ingest, read or admin: alone for every pipeline, or like ingest:shop for one; or group:NAME",
            ),
        }
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.right.as_str())?;
        if let Some(pipeline) = &self.pipeline {
            write!(f, ":{pipeline}")?;
        }
        Ok(())
    }
}
