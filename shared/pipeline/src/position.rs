/// Tells a topic from an earlier one of the same name, whose offsets meant other messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TopicId(pub i64);

/// How far a partition has been read. It is stored with whatever was made of the rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Position {
    /// The next one to read.
    pub offset: i64,
    /// `None` before the first commit, and under `tidemark run`.
    pub topic_id: Option<TopicId>,
}

impl Position {
    pub fn new(offset: i64, topic_id: TopicId) -> Self {
        Self { offset, topic_id: Some(topic_id) }
    }

    /// Whether the offset means anything in this topic.
    pub fn is_in(self, topic_id: TopicId) -> bool {
        self.topic_id.is_none_or(|stored| stored == topic_id)
    }
}
