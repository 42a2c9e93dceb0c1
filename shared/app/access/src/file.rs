//! Parses the text of a key file into keys, and removes a key from that text.

use crate::Key;

/// A file with a key on each line. `#` starts a comment.
#[derive(Debug, Default)]
pub struct KeyFile {
    pub keys: Vec<Key>,
    /// The lines that give no key.
    pub mistakes: Vec<KeyFileError>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {reason}")]
pub struct KeyFileError {
    pub line: usize,
    pub reason: &'static str,
}

impl KeyFile {
    pub fn parse(text: &str) -> Self {
        let mut file = Self::default();
        for (line, content) in (1..).zip(text.lines().map(strip_comment)) {
            if content.is_empty() {
                continue;
            }
            match content.parse().and_then(|key| file.check_unique(key)) {
                Ok(key) => file.keys.push(key),
                Err(reason) => file.mistakes.push(KeyFileError { line, reason }),
            }
        }
        file
    }

    /// `text` without the key of that name, and otherwise as it was. `None` if there is no such key.
    pub fn without(text: &str, name: &str) -> Option<String> {
        let is_other = |line: &&str| strip_comment(line).split_whitespace().next() != Some(name);
        let rest: String = text.split_inclusive('\n').filter(is_other).collect();
        (rest != text).then_some(rest)
    }

    fn check_unique(&self, key: Key) -> Result<Key, &'static str> {
        let is_duplicate = self.keys.iter().any(|known| known.name == key.name || known.has_secret_of(&key));
        if is_duplicate {
            return Err("an earlier key has the same name or the same hash");
        }
        Ok(key)
    }
}

/// The line without its comment, byte order mark and surrounding space.
fn strip_comment(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim_start_matches('\u{feff}').trim()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Right;

    /// By `printf sesame | sha256sum`.
    const SESAME: &str = "sha256:d0c04f4b1951e4aeaaec8223ed2039e542f3aae805a6fa7f6d794e5afff5d272";

    #[test]
    fn a_key_is_found_by_its_secret_and_has_only_its_rights() {
        let (admin, secret) = Key::generate("ops", vec!["admin:shop".parse().unwrap()]).unwrap();
        let file = KeyFile::parse(&format!("# Ours\r\ntill {SESAME} ingest:shop read # the till\r\n\n{admin}"));
        assert_eq!(file.mistakes, []);
        let rights = |secret: &str| {
            let key = Key::find(&file.keys, secret.as_bytes())?;
            let asked = [(Right::Ingest, "shop"), (Right::Ingest, "hr"), (Right::Read, "hr"), (Right::Admin, "shop")];
            Some(asked.map(|(right, pipeline)| key.may(right, pipeline)))
        };
        assert_eq!(rights("sesame"), Some([true, false, true, false]));
        assert_eq!(rights(&secret), Some([true, false, false, true]));
        assert_eq!([rights("sesam"), rights(""), rights(SESAME)], [None; 3]);
    }

    #[test]
    fn a_group_is_not_a_pipeline_of_the_same_name() {
        let reads = |rights: &str| {
            let key: Key = format!("k {SESAME} {rights}").parse().unwrap();
            key.may_read("shop", &[vec!["hr".into(), "sales".into()], vec!["eu".into()]])
        };
        assert!(reads("read group:sales group:eu") && reads("admin:shop"));
        for rights in
            ["read group:sales", "read admin:hr admin:eu", "group:hr group:eu group:shop", "read read:hr read:eu"]
        {
            assert!(!reads(rights), "{rights}");
        }
        assert!(format!("k {SESAME} group").parse::<Key>().is_err());
    }

    #[test]
    fn a_bad_line_gives_no_key_and_is_not_quoted() {
        let text = format!(
            "a hunter2 read\nb {SESAME}\nc {SESAME} hunter2\nd {SESAME} read:\ne {SESAME} read\nf {SESAME} admin"
        );
        let file = KeyFile::parse(&text);
        assert_eq!(file.keys.iter().map(|key| &key.name).collect::<Vec<_>>(), ["e"]);
        assert_eq!(file.mistakes.iter().map(|mistake| mistake.line).collect::<Vec<_>>(), [1, 2, 3, 4, 6]);
        assert!(!format!("{:?}", file.mistakes).contains("hunter2"));
    }

    #[test]
    fn removing_a_key_keeps_the_comments() {
        let text = format!("# till\ntill {SESAME} read\ntill2 {SESAME} read\n");
        assert_eq!(KeyFile::without(&text, "till"), Some(format!("# till\ntill2 {SESAME} read\n")));
        assert_eq!(KeyFile::without(&text, "til"), None);
    }
}
