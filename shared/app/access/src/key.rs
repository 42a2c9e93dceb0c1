//! An API key: generating one, finding one by its secret, and checking its rights.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{Grant, Right};

const HASH_PREFIX: &str = "sha256:";
const MAX_NAME_BYTES: usize = 64;

/// An API key. It is parsed from, and displayed as, a line of the key file: `NAME sha256:HEX RIGHT...`.
#[derive(Clone, Debug)]
pub struct Key {
    pub name: String,
    digest: [u8; 32],
    pub grants: Vec<Grant>,
}

impl Key {
    /// A new key, and the secret that its holder sends.
    pub fn generate(name: &str, grants: Vec<Grant>) -> Result<(Self, String), &'static str> {
        let secret = format!("tmk_{}", hex::encode(rand::random::<[u8; 24]>()));
        let key = Self { name: checked_name(name)?, digest: Sha256::digest(&secret).into(), grants };
        Ok((key, secret))
    }

    pub fn with_every_right(name: &str, secret: &str) -> Self {
        let grants = vec![Grant { right: Right::Admin, pipeline: None }];
        Self { name: name.to_owned(), digest: Sha256::digest(secret).into(), grants }
    }

    pub fn may(&self, right: Right, pipeline: &str) -> bool {
        self.grants.iter().any(|grant| grant.covers(right, pipeline))
    }

    /// Whether the key may see the rows of a table. It needs `admin`, or else `read` and at least one group of each
    /// list in the table's `audience`: `[[hr, sales], [eu]]` takes `eu` and also `hr` or `sales`.
    pub fn may_read(&self, pipeline: &str, audience: &[Vec<String>]) -> bool {
        let is_member = |groups: &Vec<String>| groups.iter().any(|group| self.may(Right::Group, group));
        self.may(Right::Admin, pipeline) || (self.may(Right::Read, pipeline) && audience.iter().all(is_member))
    }

    /// The key that `secret` belongs to. All keys are compared, each in constant time, so that the time taken does not
    /// reveal which key matched or how nearly.
    pub fn find<K: AsRef<Self>>(keys: impl IntoIterator<Item = K>, secret: &[u8]) -> Option<K> {
        let digest: [u8; 32] = Sha256::digest(secret).into();
        let mut found = None;
        for key in keys {
            if bool::from(key.as_ref().digest.ct_eq(&digest)) {
                found = Some(key);
            }
        }
        found
    }

    pub(crate) fn has_secret_of(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl AsRef<Self> for Key {
    fn as_ref(&self) -> &Self {
        self
    }
}

fn checked_name(name: &str) -> Result<String, &'static str> {
    let is_name = (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c));
    if !is_name {
        return Err("a key's name has up to 64 letters, digits, `.`, `_`, `-` and `@`");
    }
    Ok(name.to_owned())
}

/// Parses `sha256:HEX`.
fn parse_digest(word: &str) -> Option<[u8; 32]> {
    let mut digest = [0; 32];
    hex::decode_to_slice(word.strip_prefix(HASH_PREFIX)?, &mut digest).ok()?;
    Some(digest)
}

impl FromStr for Key {
    /// The error never quotes the line, where somebody may have pasted the secret itself.
    type Err = &'static str;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        let mut words = line.split_whitespace();
        let name = checked_name(words.next().unwrap_or_default())?;
        let digest = words
            .next()
            .and_then(parse_digest)
            .ok_or("the name must be followed by sha256: and 64 hex digits, never by the key itself")?;
        if digest == <[u8; 32]>::from(Sha256::digest("")) {
            return Err("this is the hash of an empty key");
        }
        let grants = words.map(str::parse).collect::<Result<Vec<_>, _>>()?;
        if grants.is_empty() {
            return Err("the key has no rights; add some, like ingest:shop or read");
        }
        Ok(Self { name, digest, grants })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {HASH_PREFIX}{}", self.name, hex::encode(self.digest))?;
        self.grants.iter().try_for_each(|grant| write!(f, " {grant}"))
    }
}
